"""What to tell someone who uses one of Celery's names."""


def _by_name(advice: dict[str, str]) -> dict[str, str]:
    return {name: text for names, text in advice.items() for name in names.split()}


FOR_OPTION = _by_name(
    {
        "retry_delay default_retry_delay retry_backoff retry_backoff_max retry_jitter": (
            "The wait between attempts is the pool's setting retry_delay."
        ),
        "rate_limit": 'Give uses=["api"], and set limits.api = { per_second = 5 } for the pool.',
        "max_retries retry_kwargs": "Give max_attempts, which counts the first attempt too.",
        "autoretry_for dont_autoretry_for throws": (
            "Any exception but FinalError is retried, up to max_attempts."
        ),
        "bind": "Call current_job() in the task.",
        "countdown": "Give delay, in seconds.",
        "eta": "Give delay, in seconds or as a timedelta from now.",
        "time_limit soft_time_limit": "Give timeout.",
        "queue routing_key exchange": "Give pool, and start its machines with serve --pool.",
        "task_id": "Give id.",
        "args kwargs": "Give the arguments to .submit(...).",
        "link": "Pass this task's future to the next one's .submit(...).",
        "link_error": "Give the next task after=[future] and always=True.",
        "acks_late reject_on_worker_lost track_started": "It is always so. Leave it out.",
        "ignore_result": "Results are always kept. Leave it out.",
        "serializer": "Values travel as JSON, by their annotations. Leave it out.",
    }
)
FOR_METHOD = _by_name(
    {
        "delay apply_async s si": "Use .submit(...), or .options(...).submit(...).",
        "starmap chunks": "Use .map(...).",
        "apply run": "Call the task as a function.",
        "retry": "Raise any exception, and it is retried up to max_attempts.",
        "request": "Call current_job() in the task.",
        "update_state": "Call current_job().progress(0.4) in the task.",
        "AsyncResult": "Use app.future(id).",
    }
)
