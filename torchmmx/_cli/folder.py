"""The folder of a run: choosing it, guarding an earlier run, and remembering the settings."""

import json
import os
import re
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from .results import RESULT, SOLUTION, write_json
from .terminal import notify

DEFAULT_PARENT = Path("runs")
CHECKPOINT = "checkpoint.pt"
SETTINGS = "run-settings.json"
SETTINGS_FORMAT = {"format": "torchmmx.run-settings", "version": 1}
EVENTS = "events.out.tfevents.*"
DESIGN_FILES = ("design.json", "design.png", "comparison.png", "schedule.csv", "report.txt")
OUTPUTS = (RESULT, SOLUTION, *DESIGN_FILES, CHECKPOINT)

# A resumed run takes these from the folder. Limits and the device belong to one invocation.
REMEMBERED = ("seed", "method", "engine", "starts", "tol", "certify")

Flags = dict[str, int | float | str]
"""The flags that were given on the command line, which override the problem's own arguments."""


def claim(out: Path | None, problem: str, resume: bool, cleanup: ExitStack) -> Path:
    """Make the folder and keep other runs out of it, until ``cleanup`` closes."""
    folder = out.expanduser() if out else _default_folder(problem, resume)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out {folder} is a file; name a folder")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    _lock(folder, cleanup)
    if is_new:
        cleanup.callback(_remove_if_no_outputs, folder)
    return folder


def refuse_earlier_run(folder: Path) -> None:
    """Raise if the folder holds files that a new run would replace."""
    found = _outputs(folder)
    # Event files beside our settings, and nothing else, are from a run that failed at its start.
    if not (folder / SETTINGS).exists():
        found += folder.glob(EVENTS)
    if found:
        raise ValueError(
            f"{folder} holds an earlier run ({found[0].name}). Add --resume to go on with it or "
            "--overwrite to replace it, or choose another --out."
        )


def resumed_settings(folder: Path, problem: str, given: Flags) -> Flags:
    """The settings with which the run in the folder goes on."""
    if not (folder / CHECKPOINT).exists():
        if found := _outputs(folder):
            raise ValueError(
                f"{folder} holds {found[0].name} but no {CHECKPOINT} to resume from. "
                "Use --overwrite to start again, or choose another --out."
            )
        notify(f"{folder} holds no checkpoint yet, so the run starts from the beginning")
    if not (folder / SETTINGS).exists():
        return given
    stored_problem, stored = _read_settings(folder / SETTINGS)
    if stored_problem != problem:
        raise ValueError(
            f"the run in {folder} is of another problem, {stored_problem}, not {problem}. "
            "Resume that one, or choose another --out."
        )
    earlier = {key: value for key, value in stored.items() if key in REMEMBERED}
    for key, value in earlier.items():
        # Only the tolerance may change on the way.
        if key != "tol" and given.get(key, value) != value:
            raise ValueError(
                f"the run in {folder} has --{key} {value}. Leave --{key} out to resume it, "
                "or choose another --out."
            )
    return earlier | given


def begin(folder: Path, problem: str, settings: Flags, resume: bool) -> None:
    """Clear away the run that this one replaces, and note the settings for a later resume."""
    if not resume:
        for path in [*folder.glob(EVENTS), *_outputs(folder)]:
            path.unlink()
    if not (resume and (folder / CHECKPOINT).exists()):
        remembered = {key: settings[key] for key in REMEMBERED if key in settings}
        document = SETTINGS_FORMAT | {"problem": problem, "settings": remembered}
        write_json(folder / SETTINGS, document)


def _default_folder(problem: str, resume: bool) -> Path:
    """runs/NAME, then runs/NAME.2 and so on: the next free one, or the latest for a resume."""
    pattern = re.compile(re.escape(problem) + r"(?:\.([0-9]+))?")
    matches = [pattern.fullmatch(path.name) for path in DEFAULT_PARENT.glob("*")]
    latest = max((int(match[1] or 1) for match in matches if match), default=0)
    number = latest if resume else latest + 1
    return DEFAULT_PARENT / (f"{problem}.{number}" if number > 1 else problem)


def _outputs(folder: Path) -> list[Path]:
    return [folder / name for name in OUTPUTS if (folder / name).exists()]


def _read_settings(path: Path) -> tuple[str, Flags]:
    """The name of the problem, and the remembered flags."""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        stored = json.loads(path.read_bytes())
        if all(stored[key] == value for key, value in SETTINGS_FORMAT.items()):
            return stored["problem"], dict(stored["settings"])
    raise ValueError(
        f"{path} is damaged or from a newer torchmmx. Delete it, and resume with the run's flags."
    )


def _lock(folder: Path, cleanup: ExitStack) -> None:
    """Lock the folder until ``cleanup`` closes. The system drops the lock when the process dies, so
    a killed run blocks nothing."""
    if sys.platform == "win32":
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    cleanup.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ValueError(f"another run is writing to {folder}; choose another --out") from None
    except OSError:
        pass  # some network file systems have no locks


def _remove_if_no_outputs(folder: Path) -> None:
    """Remove a folder that was made for a run that left no result and no checkpoint."""
    if not _outputs(folder):
        with suppress(OSError):
            for path in [*folder.glob(EVENTS), *folder.glob(SETTINGS)]:
                path.unlink()
            folder.rmdir()
