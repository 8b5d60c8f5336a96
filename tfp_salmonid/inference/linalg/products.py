"""Products of stacks of matrices, in the forms that XLA runs quickest on a CPU."""

from tfp_salmonid.backend import tf

# XLA multiplies a stack of matrices one by one. Up to this width, sums of products are quicker.
_NARROW = 4


def flat(stack: tf.Tensor) -> tf.Tensor:
    """With the first two axes as one."""
    return tf.reshape(stack, [stack.shape[0] * stack.shape[1], *stack.shape[2:]])


def product(matrices: tf.Tensor, columns: tf.Tensor) -> tf.Tensor:
    """`columns` may be one block that all the matrices share."""
    if matrices.shape[-1] <= _NARROW:
        return tf.reduce_sum(matrices[..., None] * columns[:, None], 2)
    if columns.shape[0] == 1:
        return tf.reshape(flat(matrices) @ columns[0], [*matrices.shape[:2], columns.shape[-1]])
    return matrices @ columns


def transposed_product(matrices: tf.Tensor, columns: tf.Tensor, is_summed: bool = False) -> tf.Tensor:
    """As `product` with the matrices transposed; or the sum of those products over the blocks."""
    if is_summed:
        return tf.matmul(flat(matrices), flat(columns), transpose_a=True)[None]
    if matrices.shape[1] <= _NARROW:
        return tf.reduce_sum(matrices[..., None] * columns[:, :, None], 1)
    return tf.matmul(matrices, columns, transpose_a=True)


def times_rows(matrices: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
    """Each of `matrices` [stack, m, n] times its own of `rows` [..., stack, n]."""
    if min(matrices.shape[1:]) <= _NARROW:
        return tf.reduce_sum(matrices * rows[..., None, :], -1)
    count = rows.shape[:-2].num_elements()
    if count == 1:
        found = matrices @ tf.reshape(rows, [*rows.shape[-2:], 1])
    else:
        by_matrix = tf.transpose(tf.reshape(rows, [count, *rows.shape[-2:]]), [1, 0, 2])
        found = tf.transpose(tf.matmul(by_matrix, matrices, transpose_b=True), [1, 0, 2])
    return tf.reshape(found, [*rows.shape[:-1], matrices.shape[1]])
