"""Commands that someone can paste into a shell, whatever the names in them."""

import shlex
from collections.abc import Sequence
from typing import NamedTuple


class Commands(NamedTuple):
    """Those for one pool. `flags` say where its deployment is."""

    pool: str = "default"
    flags: Sequence[str] = ()

    def __call__(self, verb: str, *names: object, **options: object) -> str:
        """An option that is None is left out, and one that is True has no value."""
        words = ["glbstream", verb]
        operands = [_word(str(name)) for name in names]
        is_like_flag = any(str(name).startswith("-") for name in names)
        if not is_like_flag:
            words += operands
        for option, value in ({"pool": self.pool} | options).items():
            flag = "--" + option.replace("_", "-")
            if value is True:
                words.append(flag)
            elif value is not None:
                words += [flag, _word(str(value))]
        words += map(_word, self.flags)
        return " ".join([*words, "--", *operands] if is_like_flag else words)


def _word(text: str) -> str:
    """What cannot be shown is spelled in bytes, which bash and zsh read back."""
    if text.isprintable():
        return shlex.quote(text)
    spelled = (
        c
        if c.isprintable() and c not in "'\\!"
        else "".join(f"\\x{byte:02x}" for byte in c.encode(errors="surrogatepass"))
        for c in text
    )
    return f"$'{''.join(spelled)}'"
