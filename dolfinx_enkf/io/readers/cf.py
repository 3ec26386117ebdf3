"""The values of a netCDF variable, with NaN where the CF conventions say that they are invalid."""

import re

import numpy as np
import xarray as xr

from dolfinx_enkf.io.readers.quantities import lies_far, to_number, warn

# What netCDF leaves in a record that was never written.
_DEFAULT_FILLS = {"f4": 9.96921e36, "f8": 9.96921e36, "i2": -32767, "i4": -2147483647, "u2": 65535}
_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}


def valid_values(name: object, data: xr.Variable) -> np.ndarray:
    """Return a variable's unpacked values, in this machine's byte order."""
    if _PACKING & {*data.attrs} and data.dtype.kind in "fiu":  # it was opened without decoding
        raw = xr.Variable(data.dims, data.to_numpy(), data.attrs)
        whole = xr.decode_cf(xr.Dataset({"": raw}), decode_times=False, decode_timedelta=False)
        data = whole.variables[""]
    values = data.to_numpy()
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.dtype.kind not in "fiu":
        return values
    how = data.attrs | data.encoding
    stored = np.dtype(how.get("dtype", values.dtype))
    packed = (values.astype(float) - how.get("add_offset", 0)) / how.get("scale_factor", 1)
    packed = packed if stored.kind == "f" else packed.round()
    fill = np.nan if "_FillValue" in how else _DEFAULT_FILLS.get(stored.str[1:], np.nan)
    invalid = np.isclose(packed, fill, rtol=1e-6 * (stored.kind == "f"))
    known = ~invalid & ~np.isnan(packed)
    invalid[known] = _out_of_range(name, how, stored, values[known], packed[known])
    return np.where(invalid, np.nan, values) if invalid.any() else values


def _limits(how: dict, stored: np.dtype) -> tuple[float, float, np.dtype]:
    """The least and the greatest valid value, and the type in which they are written."""
    both = how.get("valid_range", ())
    both = re.findall(r"[^\s,\[\]]+", both) if isinstance(both, str) else np.ravel(both)
    given = both if len(both) == 2 else [how.get("valid_min"), how.get("valid_max")]
    limits, written = [-np.inf, np.inf], stored
    for k, limit in enumerate(given):
        if (limit := to_number(limit, ".") if isinstance(limit, str) else limit) is not None:
            number = np.ravel(limit)[:1]
            written = number.dtype
            if written.kind == stored.kind == "i" and str(how.get("_Unsigned")).lower() == "true":
                number = number.astype(f"u{stored.itemsize}")
            limits[k] = float(number[0])
    return min(limits), max(limits), written


def _out_of_range(
    name: object, how: dict, stored: np.dtype, values: np.ndarray, packed: np.ndarray
) -> np.ndarray:
    """Which values lie outside the valid range, unless the range no longer describes them."""
    low, high, written = _limits(how, stored)
    step = abs(how.get("scale_factor", 0)) * (stored.kind != "f")

    def outside(numbers: np.ndarray, slack: float) -> np.ndarray:
        single = "f4" in (stored.str[1:], written.str[1:])
        slack = slack + single * np.finfo(np.float32).eps * np.abs(numbers).clip(max=3e38)
        return (numbers < low - slack) | (numbers > high + slack)

    # CF gives the range in the packed type. Files that use another type may mean either unit.
    out, other = outside(packed, 0), outside(values, step / 2)
    if written.kind == "f" and stored.kind != "f":
        out, other = other, out
    if (written.str[1:] != stored.str[1:] or stored.kind == "f") and out.sum() > len(out) / 2:
        out = min(out, other, key=np.sum)
    # xarray's arithmetic keeps the range, and drops the encoding that says what it refers to.
    encoded = "dtype" in how
    was_packed = (
        stored.kind == "f" and written.kind in "iu" and written.itemsize < (4 if encoded else 8)
    )
    if not out.any() or (encoded and not was_packed and not (out.all() and np.ptp(values))):
        return out
    far = not out.all() and lies_far(values[out], values[~out]).all()
    if far and (encoded or not was_packed):
        return out
    if encoded or far or not (was_packed or out.all()):
        warn(
            f"{name!r} has {out.sum()} of {len(out)} values outside its valid range, {low:g} to "
            f"{high:g}. They were read, because the range seems to date from before they were "
            "converted. If so, remove it with xarray's drop_attrs(); if not, mask them "
            "with where()."
        )
    return np.zeros_like(out)
