"""Every failure that the product expects, each with its exit status."""

from collections.abc import Callable, Iterable


class HilError(Exception):
    """Root of all errors. The message names the cause and the remedy."""

    exit_status = 1


class InputError(HilError):
    """A file, key or argument is wrong."""

    exit_status = 2


class DeviceError(HilError):
    """A radio or beamformer failed, so its setting or reading cannot be trusted."""


class LinkError(HilError):
    """A node cannot be reached, has restarted, or is held by another controller."""


class NoLinkError(HilError):
    """The devices work, but the peer cannot be heard well enough."""

    exit_status = 3


class HilWarning(UserWarning):
    """The run goes on, but the user should look at this."""


def attempt_all(steps: Iterable[Callable[[], object]]) -> None:
    """Run every step even if some fail, then raise one DeviceError for all failures.

    Silencing uses this: one dead device must not leave the next one on air.
    """
    failures: list[Exception] = []
    for step in steps:
        try:
            step()
        except Exception as error:
            failures.append(error)
    if failures:
        raise DeviceError("; ".join(dict.fromkeys(map(str, failures)))) from failures[0]
