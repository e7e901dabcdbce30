"""Which CPU this is, and whether it can run a library, found without a compiler."""

import functools
import platform
import re
from pathlib import Path

_PLAIN = "ssse3 sse4_1 sse4_2 sse4a popcnt movbe avx avx2 fma fma4 xop f16c bmi2 gfni"
_PLAIN += " avx512f avx512dq avx512vl avx512bw avx512cd avx512ifma avx512vbmi"
# Linux's name for each instruction set that a compiler may use unasked, and the compiler's macro.
_MACROS = (
    {name: f"__{name.upper()}__" for name in _PLAIN.split()}
    | {f"avx512_{name}": f"__AVX512{name.upper()}__" for name in ("vbmi2", "vpopcntdq", "fp16")}
    | {"bmi1": "__BMI__", "abm": "__LZCNT__", "apx": "__APX_F__"}
    | {name: f"__ARM_FEATURE_{name.upper()}" for name in ("sve", "sve2", "sha3")}
)
_MARK = "needs the instruction sets:"
_IDENTITY = ("vendor_id", "cpu family", "model", "cpu", "CPU implementer", "CPU part")

# Compiled into each library, where `needs` reads it without running any code.
NEEDS_SOURCE = "".join(
    [
        f'const char instruction_sets[] = "{_MARK}"\n',
        *(f'#ifdef {macro}\n" {name}"\n#endif\n' for name, macro in _MACROS.items()),
        ";\n",
    ]
)


def kind() -> str:
    """A text that is the same for CPUs that `-march=native` treats alike."""
    info = _description()
    identity = [info.get(key, "") for key in _IDENTITY] if info else [platform.node()]
    return " ".join([platform.machine(), *identity, *sorted(_features())])


def needs(library: Path) -> set[str]:
    """The instruction sets that a library was built for."""
    found = re.search(_MARK.encode() + rb"([ \w]*)", library.read_bytes())
    return set(found[1].decode().split()) if found else set()


def can_run(library: Path) -> bool:
    """Whether this CPU has all that the library needs. True where the system does not tell."""
    return not _features() or needs(library) <= _features()


def _features() -> set[str]:
    info = _description()
    return set(info.get("flags", info.get("Features", "")).split())


@functools.cache
def _description() -> dict[str, str]:
    """Linux's, of the first core."""
    info = {}
    try:
        with open("/proc/cpuinfo") as lines:
            while line := lines.readline().strip():
                key, _, value = line.partition(":")
                info[key.strip()] = value.strip()
    except OSError:
        pass
    return info
