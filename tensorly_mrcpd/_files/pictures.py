"""Mark a picture as the command line's, and know it again."""

from __future__ import annotations

import re
from pathlib import Path

_MAKER = "tensorly-mrcpd"
METADATA = {".png": {"Software": _MAKER}, ".pdf": {"Creator": _MAKER}, ".svg": {"Creator": _MAKER}}

# Each is just as Matplotlib writes it. A drawing that quotes or holds one of ours is not.
_FORMS = {
    b"\x89PNG": rb".{33}\0\0\0\x17tEXtSoftware\0%s",
    b"%PDF": rb"%%PDF-1.4\n%%\xac\xdc \xab\xba\n.*/Creator\s+\(%s\)",
    b"<?xm": rb"<\?xml[^>]*>\s*<!DOCTYPE svg[^>]*>\s*<svg[^>]*>\s*<metadata>((?!</metadata>).)*"
    rb"<dc:creator>\s*<cc:Agent>\s*<dc:title>%s<",
}


def is_picture(path: Path) -> bool:
    with path.open("rb") as file:
        form = _FORMS.get(start := file.read(4))
        content = start + file.read() if form else b""
    # Notes on a PDF are added after its end.
    is_whole = content.count(b"%%EOF") < 2
    return bool(form and is_whole and re.match(form % _MAKER.encode(), content, re.DOTALL))
