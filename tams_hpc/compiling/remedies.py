"""What to change in a function that Numba cannot compile."""

import linecache
import re
from pathlib import Path

_REMEDIES = (
    (
        r">>> (concatenate|\w*stack|array)\(list\((readonly )?array|numpy\.[rc]_'",
        "join arrays with np.concatenate or np.stack, and give those a tuple, (a, b), not a list",
    ),
    (
        r"type of <class 'scipy\.sparse",
        "it uses a sparse matrix; use a dense one if that is small, or write the stencil as a loop",
    ),
    (
        r"(function |np\.|numpy\.)(roll|gradient|pad|tensordot|einsum)",
        "write it with slices, or as a loop over the cells; loops are fast once compiled",
    ),
    (
        r"setitem.*readonly|[Cc]annot modify readonly",
        "it writes into its argument, or into an array from outside; write into a copy",
    ),
    (
        r"scipy|Module\(<module '(?!numpy|math)",
        "only NumPy and math can be compiled; write this part with them, use np.interp for a "
        "table, or work its values out beforehand as an array",
    ),
    (
        r"is no plain function",
        "give a function that is made by def or lambda, and let it read its constants from outside",
    ),
    (
        r"unexpected keyword|[Uu]nsupported.*(keyword|kw)|too many positional",
        "Numba's version of that function lacks this argument; do without it, or write a loop",
    ),
    (
        r"Cannot determine Numba type|Untyped global|reflected list",
        "it reads an object, a list or a dictionary from outside; copy what it needs into plain "
        "numbers, tuples or arrays beforehand",
    ),
    (
        r"[Cc]an't unify|[Cc]annot unify|not homogen",
        "a value is an integer in one place and a float or an array in another; give it one type, "
        "and write 0.0 for 0",
    ),
    (r"contiguous", "call np.ascontiguousarray before reshape"),
)
_QUOTED_CODE = re.compile(r'File ".+?", line \d+:\n(.+\n)+')
_PREAMBLES = "Failed in", "- Resolution failure"
_OTHERWISE = "write it with NumPy's basic functions and loops, and find the cause with numba.njit"


def explained(error: Exception) -> str:
    """Numba's complaint in one line, the line of the user's code, and the remedy."""
    text = str(error)
    lines = (line.strip() for line in text.splitlines() if line.strip())
    complaint = next((line for line in lines if not line.startswith(_PREAMBLES)), repr(error))
    complaint = re.sub(r"Function\(<(?:built-in )?function (\w+).*?>\)", r"\1", complaint)
    complaint = complaint.removesuffix(" found for signature:").rstrip(".:")
    place = ""
    for file, number in re.findall(r'File "(.+?)", line (\d+)', text):
        if "site-packages" not in file and Path(file).parent != Path(__file__).parent:
            code = linecache.getline(file, int(number)).strip()
            place = f", in line {number} of {Path(file).name}" + (f" ({code})" if code else "")
            break
    cause = _QUOTED_CODE.sub("", text)  # which has lines that are not at fault
    remedy = next((advice for sign, advice in _REMEDIES if re.search(sign, cause)), _OTHERWISE)
    return f"{complaint}{place}. To have it compiled: {remedy}"
