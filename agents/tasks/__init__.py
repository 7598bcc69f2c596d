"""Python functions as jobs.

`app` and `task` are what users write against. `signature` and `values` turn a call into a payload
and back, `connection` sends it, and `future` stands for its result. On a machine, `running` calls
the function, either in a thread or in one of the processes of `slots/`.
"""
