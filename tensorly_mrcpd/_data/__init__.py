"""The tensor: where it lies, how a pass walks over it, and how it is compressed."""

from .inputs.containers import Labels, as_text, distinct, kind_of, labels_of, ticks_of, unused
from .inputs.decoded import decoded, loaded, with_nan
from .inputs.given_models import WarmStart, cp_parts, to_rows
from .inputs.source import Source, as_source
from .operators.compression import Compressed, compress
from .operators.core import Core
from .operators.layout import is_small, sketch_width
from .operators.streamed import Streamed, streamed_for
from .operators.subspace import principal
from .operators.unfolding import Dense, LowRank, Stored, Unfolding, matricized, merged_sides
