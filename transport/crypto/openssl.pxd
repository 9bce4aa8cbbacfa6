# The functions of OpenSSL's EVP interface that gcm.py calls. Their addresses are found at run time.

from libc.stdint cimport uint8_t

ctypedef void *Pointer
ctypedef Pointer (*Make)() noexcept nogil
ctypedef void (*Free)(Pointer) noexcept nogil
ctypedef int (*Init)(Pointer, Pointer, Pointer, const uint8_t *, const uint8_t *, int) noexcept nogil
ctypedef int (*Update)(Pointer, uint8_t *, int *, const uint8_t *, int) noexcept nogil
ctypedef int (*Final)(Pointer, uint8_t *, int *) noexcept nogil
ctypedef int (*Control)(Pointer, int, int, Pointer) noexcept nogil
