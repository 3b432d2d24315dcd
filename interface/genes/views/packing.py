"""Numbers and long lists of names in few letters, for the report's scripts. genes.js unpacks them."""

import base64
import gzip
import json
import string
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_LETTERS = np.frombuffer(f"{string.ascii_uppercase}{string.ascii_lowercase}{string.digits}+/".encode(), np.uint8)
_MISSING, _ZERO, _FIRST = range(3)


class Precision(NamedTuple):
    """So many letters hold a number's sign, its power of ten and its first digits.

    The digits are cut, not rounded. Rounding them to fewer then gives just what rounding the number itself would.
    """

    letters: int
    digits: int
    least_power: int  # smaller numbers become 0

    def packed(self, values: pd.Series) -> dict[str, Any]:
        x, lowest = values.to_numpy(float), 10 ** (self.digits - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithm = np.log10(np.abs(x)) + 1e-12  # or 5 could be cut to 4.9999
            power = np.floor(logarithm)
            leading = np.floor(lowest * 10 ** (logarithm - power))
            codes = _FIRST + 2 * (9 * lowest * (power - self.least_power) + leading - lowest) + (x < 0)
        codes = np.where(power < self.least_power, _ZERO, np.where(codes < 64**self.letters, codes, _MISSING))
        places = codes.astype(np.int32)[:, None] >> 6 * np.arange(self.letters, dtype=np.int32)[::-1]
        text = _LETTERS[places & 63].tobytes().decode()
        return {"letters": self.letters, "digits": self.digits, "leastPower": self.least_power, "text": text}


NUMBER, PROBABILITY = Precision(4, 5, -60), Precision(4, 4, -324)
DRAWN, YES_OR_NO = Precision(3, 3, -60), Precision(1, 1, 0)


def compressed(value: Any) -> str:
    return base64.b64encode(gzip.compress(json.dumps(value, separators=(",", ":")).encode(), 5, mtime=0)).decode()
