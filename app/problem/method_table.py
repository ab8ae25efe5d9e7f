"""The ``[method]`` table."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from app.reliability.errors import SettingError
from app.support.errors import InputError


def read_method(table: Mapping[str, Any]) -> dict[str, Any]:
    """The table as options for `choose_method`.

    The command line may still choose the method or the preset. So where the table does not, it
    need only suit one of them; the run checks it against the one that is chosen.
    """
    if not table:
        return {}
    from app.reliability.methods import METHODS, PRESETS, choose_method

    if "method" in table:
        raise InputError("is not a known key. Did you mean 'name'?", "method.method")
    options = {"method" if key == "name" else key: value for key, value in table.items()}
    try:
        choose_method(options)
    except SettingError as error:
        for choice in (
            *({"preset": name} for name in PRESETS),
            *({"method": name} for name in METHODS),
        ):
            with suppress(SettingError):
                choose_method(choice | options)
                return options
        key = "name" if error.key == "method" else error.key
        raise InputError(error.message, f"method.{key}") from None
    return options
