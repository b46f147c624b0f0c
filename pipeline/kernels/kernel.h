/* What a kernel needs to take numpy arrays from Python, and to give them back.
 *
 *     KERNEL(weighted_sums) {
 *         const double *weights = input(call, NPY_DOUBLE, "f");
 *         const complex128 *values = input(call, NPY_CDOUBLE, "fn");
 *         complex128 *sums = output(call, NPY_CDOUBLE, "n");
 *         if (call->failed) return;
 *         ... loops to size(call, 'f') and size(call, 'n') ...
 *     }
 *     MODULE(EXPORT(weighted_sums))
 *
 * Arguments are taken in order, and results are given in order. In a shape, a small letter stands
 * for a size, which must be the same wherever it comes; a digit stands for itself. After a failure
 * every function here does nothing, so one test before the loops is enough. Python then gets a
 * TypeError or a ValueError.
 */
#pragma once

#define PY_SSIZE_T_CLEAN
#define NPY_NO_DEPRECATED_API NPY_1_7_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>

#include <complex.h>
#include <math.h>
#include <stdbool.h>
#include <string.h>

#ifndef CMPLX /* glibc gives these to GCC alone */
#define CMPLX(re, im) __builtin_complex((double)(re), (double)(im))
#define CMPLXF(re, im) __builtin_complex((float)(re), (float)(im))
#endif

typedef float complex complex64;
typedef double complex complex128;
typedef npy_intp Index;

#define INLINE static inline __attribute__((always_inline))

/* On x86 a hot function uses vectors of 32 bytes. A processor that has none refuses the module, and
 * runs the references, since imitating such vectors is slower still. Other families have vectors of
 * 16 bytes; CFLAGS=-DNARROW tries those on x86. */
#if defined(__x86_64__) && !defined(NARROW)
#define VECTOR_BYTES 32
#define VECTORIZED __attribute__((target("avx2,fma"))) static
#define PROCESSOR_FITS (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define VECTOR_BYTES 16
#define VECTORIZED static
#define PROCESSOR_FITS true
#endif

enum { MOST_HELD = 32, MOST_RESULTS = 12, MOST_AXES = 5, UNKNOWN_SIZE = -1 };

typedef struct {
    const char *name;
    PyObject *const *arguments;
    Py_ssize_t given;
    Py_ssize_t taken;
    bool failed;
    Index sizes[26];
    PyObject *held[MOST_HELD]; /* kept alive until the kernel returns */
    int held_count;
    PyObject *results[MOST_RESULTS];
    int result_count;
} Call;

/* Refuses the call with a ValueError, unless the condition holds. */
static inline void require(Call *call, bool condition, const char *what) {
    if (condition || call->failed) return;
    PyErr_Format(PyExc_ValueError, "%s: %s", call->name, what);
    call->failed = true;
}

static inline Index size(const Call *call, char letter) {
    return letter <= '9' ? letter - '0' : call->sizes[letter - 'a'];
}

/* For a size that no input has. */
static inline void set_size(Call *call, char letter, Index value) {
    require(call, value >= 0, "an input is too short");
    call->sizes[letter - 'a'] = value;
}

static inline PyObject *next_argument(Call *call) {
    if (!call->failed && call->taken == call->given) {
        PyErr_Format(PyExc_TypeError, "%s: too few arguments", call->name);
        call->failed = true;
    }
    return call->failed ? NULL : call->arguments[call->taken++];
}

/* Takes over a new reference, which may be NULL after an error. */
static inline PyObject *hold(Call *call, PyObject *object) {
    call->failed |= object == NULL;
    require(call, call->held_count < MOST_HELD, "too many arrays");
    if (call->failed) {
        Py_XDECREF(object);
        return NULL;
    }
    return call->held[call->held_count++] = object;
}

static inline void *data_if_shaped(Call *call, PyArrayObject *array, const char *shape) {
    if (call->failed) return NULL;
    int axes = PyArray_NDIM(array);
    require(call, axes == (int)strlen(shape), "an array has the wrong number of axes");
    for (int axis = 0; axis < axes && !call->failed; axis++) {
        Index length = PyArray_DIM(array, axis);
        if (size(call, shape[axis]) == UNKNOWN_SIZE) set_size(call, shape[axis], length);
        require(call, size(call, shape[axis]) == length, "the arrays' shapes do not agree");
    }
    return call->failed ? NULL : PyArray_DATA(array);
}

static inline bool is_array_of(PyObject *object, int type) {
    PyArrayObject *array = (PyArrayObject *)object;
    return PyArray_Check(object) && PyArray_TYPE(array) == type && PyArray_ISBEHAVED_RO(array);
}

/* The type of the next argument; NPY_NOTYPE if that is no array. */
static inline int next_type(const Call *call) {
    PyObject *object = call->taken < call->given ? call->arguments[call->taken] : NULL;
    return object && PyArray_Check(object) ? PyArray_TYPE((PyArrayObject *)object) : NPY_NOTYPE;
}

/* A contiguous array. Any other is copied, and cast if that loses nothing. */
static inline const void *input(Call *call, int type, const char *shape) {
    PyObject *object = next_argument(call);
    if (!object) return NULL;
    if (!is_array_of(object, type) || !PyArray_IS_C_CONTIGUOUS((PyArrayObject *)object))
        object = hold(call, PyArray_FROM_OTF(object, type, NPY_ARRAY_IN_ARRAY));
    return data_if_shaped(call, (PyArrayObject *)object, shape);
}

/* Contiguous rows that may lie apart, as in a slice of a wider table. `stride` is in items. */
static inline const void *input_rows(Call *call, int type, const char *shape, Index *stride) {
    if (!call->failed && next_type(call) == type) {
        PyArrayObject *array = (PyArrayObject *)call->arguments[call->taken];
        Index item = PyArray_ITEMSIZE(array);
        bool has_rows = PyArray_NDIM(array) == 2 && PyArray_STRIDE(array, 1) == item;
        if (has_rows && PyArray_ISBEHAVED_RO(array) && PyArray_STRIDE(array, 0) % item == 0) {
            *stride = PyArray_STRIDE(array, 0) / item;
            return data_if_shaped(call, (PyArrayObject *)next_argument(call), shape);
        }
    }
    const void *data = input(call, type, shape);
    *stride = size(call, shape[1]);
    return data;
}

/* A contiguous array of exactly this type, which the kernel changes. */
static inline void *in_place(Call *call, int type, const char *shape) {
    PyObject *object = next_argument(call);
    if (!object) return NULL;
    bool usable = is_array_of(object, type) && PyArray_ISCARRAY((PyArrayObject *)object);
    require(call, usable, "an array cannot be changed in place");
    return data_if_shaped(call, (PyArrayObject *)object, shape);
}

static inline double input_real(Call *call) {
    PyObject *object = next_argument(call);
    double value = object ? PyFloat_AsDouble(object) : 0;
    call->failed |= value == -1 && PyErr_Occurred();
    return value;
}

/* Also for a truth value. */
static inline Index input_integer(Call *call) {
    PyObject *object = next_argument(call);
    Index value = object ? PyNumber_AsSsize_t(object, PyExc_ValueError) : 0;
    call->failed |= value == -1 && PyErr_Occurred();
    return value;
}

static inline void give(Call *call, PyObject *result) {
    require(call, call->result_count < MOST_RESULTS, "too many results");
    if (hold(call, result)) call->results[call->result_count++] = result;
}

static inline PyObject *new_array(Call *call, int type, const char *shape) {
    Index lengths[MOST_AXES];
    int axes = (int)strlen(shape);
    for (int axis = 0; axis < axes; axis++) lengths[axis] = size(call, shape[axis]);
    return PyArray_EMPTY(axes, lengths, type, 0);
}

/* A result, which the kernel must fill. */
static inline void *output(Call *call, int type, const char *shape) {
    if (call->failed) return NULL;
    PyObject *array = new_array(call, type, shape);
    give(call, array);
    return call->failed ? NULL : PyArray_DATA((PyArrayObject *)array);
}

/* Room to work in, with any values. */
static inline void *scratch(Call *call, int type, const char *shape) {
    PyObject *array = call->failed ? NULL : hold(call, new_array(call, type, shape));
    return array ? PyArray_DATA((PyArrayObject *)array) : NULL;
}

static inline void output_real(Call *call, double value) {
    if (!call->failed) give(call, PyFloat_FromDouble(value));
}

/* None, the one result, or a tuple of them. */
static inline PyObject *results_of(Call *call) {
    if (call->result_count < 2) return Py_NewRef(call->result_count ? call->results[0] : Py_None);
    PyObject *tuple = PyTuple_New(call->result_count);
    for (int k = 0; tuple && k < call->result_count; k++)
        PyTuple_SET_ITEM(tuple, k, Py_NewRef(call->results[k]));
    return tuple;
}

static inline PyObject *run_kernel(
    void (*body)(Call *), const char *name, PyObject *const *arguments, Py_ssize_t given
) {
    Call call = {.name = name, .arguments = arguments, .given = given};
    for (char letter = 'a'; letter <= 'z'; letter++) call.sizes[letter - 'a'] = UNKNOWN_SIZE;
    body(&call);
    if (!call.failed && call.taken < given) {
        PyErr_Format(PyExc_TypeError, "%s: too many arguments", name);
        call.failed = true;
    }
    PyObject *results = call.failed ? NULL : results_of(&call);
    for (int k = 0; k < call.held_count; k++) Py_DECREF(call.held[k]);
    return results;
}

#define KERNEL(name)                                                                              \
    static void name##_body(Call *call);                                                          \
    static PyObject *name##_entry(PyObject *module, PyObject *const *given, Py_ssize_t count) {   \
        return run_kernel(name##_body, #name, given, count);                                      \
    }                                                                                             \
    static void name##_body(Call *call)

#define EXPORT(name) {#name, (PyCFunction)(void (*)(void))name##_entry, METH_FASTCALL, NULL}

/* Ends a file. The build defines MODULE_NAME, MODULE_INIT and SOURCE_DIGEST. */
#define MODULE(...)                                                                               \
    static PyMethodDef exported[] = {__VA_ARGS__, {NULL, NULL, 0, NULL}};                         \
    static PyModuleDef definition = {                                                             \
        PyModuleDef_HEAD_INIT, .m_name = MODULE_NAME, .m_size = -1, .m_methods = exported};       \
    PyMODINIT_FUNC MODULE_INIT(void) {                                                            \
        if (!PROCESSOR_FITS) return PyErr_Format(PyExc_ImportError, "no AVX2 here");              \
        import_array();                                                                           \
        PyObject *module = PyModule_Create(&definition);                                          \
        if (module && PyModule_AddIntConstant(module, "SOURCE_DIGEST", SOURCE_DIGEST) < 0)        \
            Py_CLEAR(module);                                                                     \
        return module;                                                                            \
    }
