"""Hypothesis strategies for what a faulty peer or disk can produce."""

from hypothesis import strategies as st

msgpack_values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=8)
    | st.binary(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(st.sampled_from(["at", "params", "kind", "x"]), inner, max_size=3)
    ),
    max_leaves=8,
)


@st.composite
def damaged(draw, content):
    """`content` with one byte changed, or cut short."""
    place = draw(st.integers(0, len(content) - 1))
    if draw(st.booleans()):
        return content[:place]
    changed = content[place] ^ draw(st.integers(1, 255))
    return content[:place] + bytes([changed]) + content[place + 1 :]
