"""The name of the AUX file that goes with an MPS file."""

from pathlib import Path

from bilevel_nl._io import files

AUX_ENDINGS = (".aux", ".aux.gz", ".txt", ".txt.gz")  # in the order in which they are tried


def mps_stem(mps_file: Path) -> str:
    return files.stem_before(mps_file, [".mps"])


def aux_beside(mps_file: Path) -> Path | None:
    return files.find_beside(mps_file, mps_stem(mps_file), AUX_ENDINGS)
