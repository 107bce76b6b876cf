# Arrays and blocks of memory.

cdef class Memory:
    cdef void *start

    def __dealloc__(self):
        free(self.start)


cdef Memory allocate(double size):
    """Zeroed memory, or None past the limit."""
    if size > c.ZORO_MAX_BYTES:
        return None
    cdef Memory memory = Memory.__new__(Memory)
    memory.start = calloc(1, <size_t> size + 1)
    if memory.start == NULL:
        raise MemoryError
    return memory


cdef inline bint is_plain(value) noexcept:
    """Whether C can read the value as it is: an aligned, native, C-ordered array of doubles."""
    return (
        cnp.PyArray_CheckExact(value)
        and cnp.PyArray_TYPE(<cnp.ndarray> value) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray> value)
    )


cdef bint holds_numbers(value, int depth) noexcept:
    """Whether NumPy reads it as real numbers without running any Python."""
    if cnp.PyArray_CheckExact(value):
        return (cnp.PyArray_ISFLOAT(<cnp.ndarray> value)
                or cnp.PyArray_ISINTEGER(<cnp.ndarray> value))
    if depth and (type(value) is list or type(value) is tuple):
        for item in value:
            if not holds_numbers(item, depth - 1):
                return False
        return True
    return isinstance(value, (float, int, cnp.floating, cnp.integer))


cdef inline cnp.ndarray as_plain(value):
    """The value as a plain array, or None if that takes more than a cast."""
    if is_plain(value):
        return <cnp.ndarray> value
    if not holds_numbers(value, 3):
        return None
    try:
        return cnp.PyArray_FROM_OTF(
            value, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY | cnp.NPY_ARRAY_FORCECAST)
    except (ValueError, OverflowError):  # ragged, or a huge integer
        return None


cdef inline double *data(array) noexcept:
    return <double *> cnp.PyArray_DATA(<cnp.ndarray> array)


cdef bint same_values(cnp.ndarray a, cnp.ndarray b) noexcept:
    return (cnp.PyArray_SIZE(a) == cnp.PyArray_SIZE(b)
            and not memcmp(data(a), data(b), cnp.PyArray_NBYTES(a)))


cdef object matrix(cnp.npy_intp rows, cnp.npy_intp columns):
    cdef cnp.npy_intp[2] shape = [rows, columns]
    return cnp.PyArray_ZEROS(2, shape, cnp.NPY_DOUBLE, 0)


cdef object vector(cnp.npy_intp size, const double *values):
    """A copy of the values, or an array to fill if there are none."""
    array = cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)
    if values != NULL:
        memcpy(data(array), values, size * sizeof(double))
    return array


cdef extern from "Python.h":
    const char *text "PyUnicode_AsUTF8"(object string) except NULL
