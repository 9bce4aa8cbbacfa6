# What mmsg.py needs from Linux's C library.

from libc.stdint cimport uint8_t, uint16_t
from posix.time cimport timespec
from posix.uio cimport iovec

cdef extern from "<sys/socket.h>" nogil:
    struct msghdr:
        iovec *msg_iov
        size_t msg_iovlen
        void *msg_control
        size_t msg_controllen

    struct mmsghdr:
        msghdr msg_hdr
        unsigned int msg_len

    struct cmsghdr:
        size_t cmsg_len
        int cmsg_level
        int cmsg_type

    enum:
        SOL_SOCKET
        SO_TIMESTAMPNS

    cmsghdr *CMSG_FIRSTHDR(msghdr *)
    cmsghdr *CMSG_NXTHDR(msghdr *, cmsghdr *)
    unsigned char *CMSG_DATA(cmsghdr *)
    size_t CMSG_LEN(size_t)
    size_t CMSG_SPACE(size_t)
    int sendmmsg(int, mmsghdr *, unsigned int, int)
    int recvmmsg(int, mmsghdr *, unsigned int, int, timespec *)

cdef struct Attachment:
    # What one message points to. `control` has room for a segment size and a time stamp, and is aligned as they need.
    iovec data
    size_t[8] control

ctypedef mmsghdr *Headers
ctypedef Attachment *Attachments
ctypedef uint16_t *SentSegmentSize
ctypedef int *ReceivedSegmentSize
ctypedef timespec *Timestamp
