"""Many steps of `portable.fista` in one pass over an image or a volume, in place.

A step has two halves: the image ``x`` of ``q``, and then the ascent along its differences. Each
reaches one *slab* further, which is a row of an image or a plane of a volume. So while one slab
takes its first step, the one before it can take its second, and so on: the steps move through the
field as a front, which stays in cache.

Each thread has a band of slabs. It first does all that needs no other band, which is one slab less
on either side with each step. A second launch fills in the wedges that are left between the bands.
"""

from typing import NamedTuple

from .jit import routine, streaming
from .launch import Array
from .registers import WIDTH, full, load
from .vectors import Vector, head, if_negative, peek, rsqrt, store

Triple = tuple[Vector, Vector, Vector]  # along the depth, the height and the width


class Form(NamedTuple):
    """What the inner loop tests."""

    axes: int
    channels: int = 1
    mapped: bool = False
    linear: bool = False  # whether there is an anchor


class Front(NamedTuple):
    form: Form
    depth: int
    height: int
    width: int
    bands: int  # in one sample. Each has at least twice as many slabs as there are steps, less one.
    isotropic: bool
    circular: bool
    step_size: float
    tiny: float


class Arrays(NamedTuple):
    y: Array
    p: Array
    q: Array
    p_out: Array  # These two may be the last two.
    q_out: Array
    x: Array  # to work in
    strength: Array
    weight_map: Array
    anchor: Array  # for `portable.fista_linear`; otherwise empty
    momenta: Array


class _Line(NamedTuple):
    """One step of one row, in its first channel."""

    p: Array  # before the step
    q: Array
    image: int  # where it starts in an image,
    field: int  # in the first component of a dual,
    weight_map: int  # and in the weight map
    volume: int
    ahead: tuple[int, int]  # the offsets to the next plane and the next row
    behind: tuple[int, int]
    penalised: tuple[int, int, int]  # how many of its differences along each axis
    strength: float
    beta: float


_GREY_IMAGE = Form(axes=2)
_MAPPED_IMAGE = Form(axes=2, mapped=True)
_GREY_VOLUME = Form(axes=3)


@streaming
def ascend(first: int, last: int, front: Front, arrays: Arrays, wedges: bool) -> None:
    """A task is one band of one sample, or the wedge after it."""
    steps = len(arrays.momenta)
    slabs = front.depth if front.form.axes == 3 else front.height
    for task in range(first, last):
        sample, band = divmod(task, front.bands)
        top, bottom = slabs * band // front.bands, slabs * (band + 1) // front.bands
        for lead in range(bottom if wedges else top, bottom + 2 * steps if wedges else bottom):
            for step in range(steps):
                slab = lead - step
                start = bottom - step if wedges else top + step
                if slab < start:
                    break
                forms = not wedges or slab < bottom + step
                ascends = slab <= bottom + step if wedges else slab > start
                _halves(front, arrays, sample, slab, step, forms, ascends)


@routine
def _halves(
    front: Front, arrays: Arrays, sample: int, slab: int, step: int, forms: bool, ascends: bool
) -> None:
    """The image of a slab, and the ascent of the one before it."""
    for index in range(front.height if front.form.axes == 3 else 1):
        if forms:
            _image(front, arrays, _line(front, arrays, sample, slab, index, step))
        if ascends:
            _ascend(front, arrays, _line(front, arrays, sample, slab - 1, index, step))


@routine
def _line(front: Front, arrays: Arrays, sample: int, slab: int, index: int, step: int) -> _Line:
    depth, height, width = front.depth, front.height, front.width
    axes, channels = front.form.axes, front.form.channels
    slabs = depth if axes == 3 else height
    slab += slabs if slab < 0 else -slabs if slab >= slabs else 0
    z, y = (slab, index) if axes == 3 else (0, slab)
    plane, volume, place = height * width, depth * height * width, (z * height + y) * width
    has_plane, has_row = z < depth - 1, y < height - 1
    return _Line(
        p=arrays.p_out if step else arrays.p,
        q=arrays.q_out if step else arrays.q,
        image=sample * channels * volume + place,
        field=sample * axes * channels * volume + place,
        weight_map=sample * volume + place,
        volume=volume,
        ahead=(plane if has_plane else plane - volume, width if has_row else width - plane),
        behind=(-plane if z else volume - plane, -width if y else plane - width),
        penalised=(
            width if has_plane or front.circular or axes == 2 else 0,
            width if has_row or front.circular else 0,
            width if front.circular else width - 1,
        ),
        strength=arrays.strength[sample],
        beta=arrays.momenta[step],
    )


@routine
def _image(front: Front, arrays: Arrays, line: _Line) -> None:
    """``x = step_size·(y − Dᵀq)``."""
    width, q = front.width, line.q
    whole = width // WIDTH * WIDTH
    stride = front.form.channels * line.volume
    for channel in range(front.form.channels):
        at = line.image + channel * line.volume
        across = line.field + channel * line.volume + (front.form.axes - 1) * stride
        # Before column 0 lies the end of another row.
        left = head(load(q, across + width - 1, 1), load(q, across - 1, width), 1)
        _image_at(front, arrays, line, at, across, stride, left, width)
        for i in range(WIDTH, whole, WIDTH):
            left = load(q, across + i - 1, WIDTH)
            _image_at(front, arrays, line, at + i, across + i, stride, left, WIDTH)
        if 0 < whole < width:
            left = load(q, across + whole - 1, width - whole)
            _image_at(front, arrays, line, at + whole, across + whole, stride, left, width - whole)


@routine
def _image_at(
    front: Front,
    arrays: Arrays,
    line: _Line,
    at: int,
    across: int,
    stride: int,
    left: Vector,
    n: int,
) -> None:
    down, deep = across - stride, across - 2 * stride
    value = load(arrays.y, at, n) + (load(line.q, across, n) - left)
    value += load(line.q, down, n) - load(line.q, down + line.behind[1], n)
    if front.form.axes == 3:
        value += load(line.q, deep, n) - load(line.q, deep + line.behind[0], n)
    store(arrays.x, at, n, front.step_size * value)


@routine
def _ascend(front: Front, arrays: Arrays, line: _Line) -> None:
    """The loops of the usual forms are compiled apart, and so without their tests."""
    clear = min(line.penalised[0], line.penalised[1], front.width - 1) // WIDTH * WIDTH
    if front.form == _GREY_IMAGE:
        for i in range(0, clear, WIDTH):
            _ascend_at(front, _GREY_IMAGE, arrays, line, i, False)
    elif front.form == _MAPPED_IMAGE:
        for i in range(0, clear, WIDTH):
            _ascend_at(front, _MAPPED_IMAGE, arrays, line, i, False)
    elif front.form == _GREY_VOLUME:
        for i in range(0, clear, WIDTH):
            _ascend_at(front, _GREY_VOLUME, arrays, line, i, False)
    else:
        for i in range(0, clear, WIDTH):
            _ascend_at(front, front.form, arrays, line, i, False)
    for i in range(clear, front.width, WIDTH):
        _ascend_at(front, front.form, arrays, line, i, True)


@routine
def _ascend_at(front: Front, form: Form, arrays: Arrays, line: _Line, i: int, edge: bool) -> None:
    n = front.width - i if edge else WIDTH
    tiny, zero = full(front.tiny, arrays.x), full(0, arrays.x)
    energy, along = (tiny, tiny, tiny), (zero, zero, zero)
    for channel in range(form.channels):
        u = _ascent(front, form, arrays, line, channel, i, edge)
        anchor = _anchor(form, arrays, line, channel, i) if form.linear else u
        energy, along = _add_products(energy, anchor, anchor), _add_products(along, anchor, u)
    if front.isotropic:
        inverse = rsqrt(_over_axes(energy, form))
        inverses = (inverse, inverse, inverse)
        along = (_over_axes(along, form), _over_axes(along, form), _over_axes(along, form))
    else:
        inverses = (rsqrt(energy[0]), rsqrt(energy[1]), rsqrt(energy[2]))
    radius = full(line.strength, arrays.x)
    if form.mapped:
        radius *= load(arrays.weight_map, line.weight_map + i, n)

    stride = form.channels * line.volume
    for channel in range(form.channels):
        u = _ascent(front, form, arrays, line, channel, i, edge)
        if form.linear:
            anchor = _anchor(form, arrays, line, channel, i)
            u = (
                _tangential(u[0], anchor[0], along[0], inverses[0], radius),
                _tangential(u[1], anchor[1], along[1], inverses[1], radius),
                _tangential(u[2], anchor[2], along[2], inverses[2], radius),
            )
        across = line.field + channel * line.volume + (form.axes - 1) * stride + i
        if form.axes == 3:
            _project(arrays, line, across - 2 * stride, n, u[0], radius * inverses[0])
        _project(arrays, line, across - stride, n, u[1], radius * inverses[1])
        _project(arrays, line, across, n, u[2], radius * inverses[2])


@routine
def _ascent(
    front: Front, form: Form, arrays: Arrays, line: _Line, channel: int, i: int, edge: bool
) -> Triple:
    """``q + Dx``, where it is penalised."""
    x, n = arrays.x, front.width - i if edge else WIDTH
    at, stride = line.image + channel * line.volume + i, form.channels * line.volume
    field = line.field + channel * line.volume + (form.axes - 1) * stride + i
    here = load(x, at, n)
    right = head(load(x, at + 1, n - 1), peek(x, at - i), n - 1) if edge else load(x, at + 1, n)
    across = load(line.q, field, n) + (right - here)
    down = load(line.q, field - stride, n) + (load(x, at + line.ahead[1], n) - here)
    deep = full(0, x)
    if form.axes == 3:
        deep = load(line.q, field - 2 * stride, n) + (load(x, at + line.ahead[0], n) - here)
    if not edge:
        return deep, down, across
    deeps, downs, acrosses = line.penalised
    return head(deep, 0, deeps - i), head(down, 0, downs - i), head(across, 0, acrosses - i)


@routine
def _anchor(form: Form, arrays: Arrays, line: _Line, channel: int, i: int) -> Triple:
    stride = form.channels * line.volume
    across = line.field + channel * line.volume + (form.axes - 1) * stride + i
    deeps, downs, acrosses = line.penalised
    return (
        load(arrays.anchor, across - 2 * stride, deeps - i if form.axes == 3 else 0),
        load(arrays.anchor, across - stride, downs - i),
        load(arrays.anchor, across, acrosses - i),
    )


@routine
def _add_products(sums: Triple, a: Triple, b: Triple) -> Triple:
    return sums[0] + a[0] * b[0], sums[1] + a[1] * b[1], sums[2] + a[2] * b[2]


@routine
def _over_axes(parts: Triple, form: Form) -> Vector:
    return parts[0] + parts[1] + parts[2] if form.axes == 3 else parts[1] + parts[2]


@routine
def _tangential(
    u: Vector, anchor: Vector, along: Vector, inverse: Vector, radius: Vector
) -> Vector:
    """Where the anchor is outside its ball, the part of ``u`` that is across it."""
    return if_negative(radius * inverse - 1, u - (anchor * inverse) * (along * inverse), u)


@routine
def _project(arrays: Arrays, line: _Line, at: int, n: int, u: Vector, gain: Vector) -> None:
    projected = u * if_negative(1 - gain, 1, gain)
    store(arrays.q_out, at, n, projected + line.beta * (projected - load(line.p, at, n)))
    store(arrays.p_out, at, n, projected)
