import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import krism
from krism.errors import InputError
from krism.methods.signed import measure_signed, signed_products, split

vectors = arrays(
    float, array_shapes(max_dims=2), elements=st.integers(-1000, 1000).map(lambda n: n / 7)
)
offsets = st.sampled_from([0.0, 0.05, 0.2, 0.9])
repeatable = settings(derandomize=True, deadline=None, database=None, max_examples=100)


@repeatable
@given(vectors, offsets, st.integers(-100, 100))
def test_the_patterns_fit_the_panel_and_sum_to_the_vector(vector, offset, decades):
    vector = vector * 10.0**decades
    parts = split(vector, offset)
    total = sum((weight * pattern for pattern, weight in parts), np.zeros(vector.shape))
    np.testing.assert_allclose(total, vector, rtol=0, atol=1e-13 * np.abs(vector).max())
    assert all(offset - 1e-12 <= pattern.min() <= pattern.max() <= 1 for pattern, _ in parts)


@repeatable
@given(vectors)
def test_each_sign_that_is_present_fills_the_range_in_one_frame(vector):
    parts = split(vector)
    assert len(parts) == int(vector.max() > 0) + int(vector.min() < 0)
    assert all(pattern.max() == 1 for pattern, _ in parts)


@pytest.mark.parametrize("offset", [-0.1, 1, float("nan"), "0.2"])
def test_a_wrong_offset_is_refused(offset):
    with pytest.raises(InputError, match="offset"):
        split(np.ones(3), offset)


@pytest.mark.parametrize("offset", [0, 0.3])
def test_a_signed_product_equals_the_matrix_product(bench_of_rank, offset):
    bench = bench_of_rank(3)
    code = np.random.default_rng(0).standard_normal(bench.optics.samples)

    def method(optics):
        yield from measure_signed("image", code, group=0, offset=offset)

    (product,) = signed_products(krism.acquire(bench, bench.optics, method=method))
    np.testing.assert_allclose(product.vector, code, atol=1e-12)
    np.testing.assert_allclose(product.values, bench.cube @ code, atol=1e-12)
