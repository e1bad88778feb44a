"""Reading problems from the field's file formats."""

import importlib
import operator
import os

from socjax._contact.problem import FrictionalContact, MultibodyContact
from socjax._files.checks import MAX_SIZE, FormatError
from socjax._programs.problem import ConeProgram

__all__ = ["read"]

_MODULES = {".hdf5": "fclib", ".h5": "fclib", ".cbf": "cbf", ".cbf.gz": "cbf", ".mat": "maros"}


def read(
    path: str | os.PathLike[str],
    *,
    relax: bool = False,
    max_size: int = MAX_SIZE,
    condense: bool = True,
) -> FrictionalContact | MultibodyContact | ConeProgram:
    """Read a problem that `socjax.solve` takes directly, with sparse matrices and float64 data.

    Args:
        path: An FCLIB file (.hdf5, .h5), which gives a `FrictionalContact`; or a CBF file (.cbf,
            .cbf.gz) or a Maros-Mészáros file (.mat), which give a `ConeProgram`.
        relax: Whether to drop a CBF file's integer marks. Otherwise they are refused.
        max_size: The most rows, columns or stored entries that any one array may have. A header
            that claims more is refused before the array is allocated.
        condense: With False, a global FCLIB file gives a `MultibodyContact`, and 2-D contacts are
            not padded to 3-D.

    Raises:
        ValueError: The file is damaged, too large or unsupported. The message has the file, the
            place in it and the cause.
        OSError: The file cannot be opened.
        ImportError: The file is HDF5 and h5py is not installed.
    """
    try:
        name = os.fsdecode(path)
    except TypeError:
        raise TypeError(f"path must be a str or a Path; got {type(path).__name__}") from None
    try:
        max_size = operator.index(max_size)
    except TypeError:
        raise TypeError(f"max_size must be an integer; got {max_size!r}") from None
    if max_size < 1:
        raise ValueError(f"max_size must be at least 1; got {max_size}")
    module = next((m for suffix, m in _MODULES.items() if name.lower().endswith(suffix)), None)
    with open(name, "rb") as file:
        if module is None:
            raise ValueError(f"{name}: the name must end in one of {', '.join(_MODULES)}")
        # Imported only now, so that `import socjax` pays for neither h5py nor scipy.sparse.
        reader = importlib.import_module(f"socjax._files.{module}")
        options = {"cbf": {"relax": relax}, "fclib": {"condense": condense}}.get(module, {})
        try:
            return reader.read(file, max_size, **options)
        except FormatError as error:
            raise ValueError(f"{name}: {error}") from None
