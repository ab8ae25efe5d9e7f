"""Small failure probabilities of structures whose material varies randomly in space.

This is the package `app` under the project's own name: both give the same objects.
"""

from typing import TYPE_CHECKING, Any

import app

if TYPE_CHECKING:
    from app import *  # noqa: F403
else:
    __all__ = app.__all__

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'icered' has no attribute '{name}'")
        return getattr(app, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
