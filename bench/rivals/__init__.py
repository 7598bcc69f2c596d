"""The programs that glbstream is measured against."""

from pathlib import Path

from tests.jars import classpath, compile_java, java_command

FOLDER = Path(__file__).resolve().parent


def java(program: str, directory: Path, artifacts: tuple[str, ...], *flags: str) -> list[str]:
    """The command that runs one of the Java programs here, which is compiled into `directory`."""
    jars = classpath(*artifacts)
    if not (directory / f"{program}.class").exists():
        compile_java(FOLDER / f"{program}.java", jars, directory)
    quiet = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
    return [*java_command([*jars, directory], *flags, quiet), program]
