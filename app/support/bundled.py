"""Where the example problems and their meshes lie."""

from pathlib import Path


def bundled_problems() -> Path:
    """The folder of example problems: inside an installed package, beside a checked-out one."""
    package = Path(__file__).resolve().parent.parent
    checkout = package.parent
    return (
        checkout if (checkout / "pyproject.toml").is_file() else package / "_bundled"
    ) / "problems"
