"""Running the hil command in this process, which is much quicker than starting it."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

from hil.cli.dispatch import dispatch
from hil.cli.main import COMMANDS


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def hil(*arguments):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = dispatch([str(argument) for argument in arguments], COMMANDS)
    return Ran(status, out.getvalue(), err.getvalue())
