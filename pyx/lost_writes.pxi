# Tells `solver.x[3] = 0.5`, which writes into a copy that nobody keeps, from `x = solver.x`.
#
# A read-only array would refuse both, and a subclass of ndarray would reach every library that the
# user hands it to. So the array stays plain, and the getter reads its caller's next instructions.
# Whatever is not understood there counts as harmless, and so does everything on another Python.

import dis
import sys

cdef extern from "Python.h":
    PyObject *current_frame "(PyObject *) PyEval_GetFrame"()
    int PyCompile_OpcodeStackEffect(int opcode, int argument)
    const int PY_INVALID_STACK_EFFECT

cdef enum:
    ENDS_SEARCH, FILLER, COMPUTES, READS_ITEM, WRITES_ITEM, COPIES

# By opcode: its role, and for one on an item how many operands it has, the container included.
cdef char[256] role_of, operands_of
cdef int LOAD_ATTR = -1


cdef void describe(str name, char role, char operands):
    if dis.opmap.get(name, 256) < 256:
        role_of[dis.opmap[name]], operands_of[dis.opmap[name]] = role, operands


if sys.implementation.name == "cpython" and sys.version_info < (3, 14):
    LOAD_ATTR = dis.opmap["LOAD_ATTR"]
    # What an index is computed with. These neither jump nor reorder the stack.
    for name in dis.opmap:
        if name.startswith(("LOAD_", "BINARY_", "UNARY_", "BUILD_", "CALL", "COMPARE_", "LIST_")):
            describe(name, COMPUTES, 0)
    for name in ("PRECALL", "PUSH_NULL", "KW_NAMES"):
        describe(name, COMPUTES, 0)
    describe("CACHE", FILLER, 0)
    describe("EXTENDED_ARG", FILLER, 0)
    describe("BINARY_SUBSCR", READS_ITEM, 2)
    describe("BINARY_SLICE", READS_ITEM, 3)
    describe("STORE_SUBSCR", WRITES_ITEM, 2)
    describe("STORE_SLICE", WRITES_ITEM, 3)
    describe("DUP_TOP_TWO", WRITES_ITEM, 2)  # how Python 3.10 starts `a[i] += b`
    describe("COPY", COPIES, 0)  # later ones copy the operands one by one


cpdef bint writes_into_result(frame) except -1:
    """Whether the attribute that this frame is reading is the target of an item assignment."""
    if frame is None or LOAD_ATTR < 0:
        return False
    cdef bytes instructions = frame.f_code.co_code
    cdef const unsigned char *code = instructions
    cdef Py_ssize_t at = frame.f_lasti, end = len(instructions) - 2
    cdef int role, effect, depth = 1  # of the stack, from the attribute's value up
    if at < 0 or code[at] != LOAD_ATTR:
        return False
    for at in range(at + 2, end, 2):
        role = role_of[code[at]]
        if role == FILLER:
            continue
        if role == WRITES_ITEM:
            return depth == operands_of[code[at]]
        if role == COPIES:
            return 1 < depth == code[at + 1] == code[at + 3] and code[at + 2] == code[at]
        if role == ENDS_SEARCH:
            return False
        effect = PyCompile_OpcodeStackEffect(code[at], code[at + 1])
        if effect == PY_INVALID_STACK_EFFECT:
            return False
        depth += effect
        if depth < 1 or (depth == 1 and role != READS_ITEM):
            return False  # the value has been stored or used
    return False
