# What the names of compiled.py mean in a module that has been compiled.

from libc.math cimport INFINITY, NAN, copysign, erfc, exp, expm1, isnan, log, log1p, sqrt

ctypedef long long Int
ctypedef bint Bool

ctypedef const double[:] Vector
ctypedef const double[:, :] Matrix
ctypedef const double[:, :, :] Cube
ctypedef const float[:] Singles
ctypedef const float[:, :] SingleMatrix
ctypedef const float[:, :, :] SingleCube
ctypedef const long long[:] Longs
ctypedef const long long[:, :] LongMatrix
ctypedef const int[:] Words
ctypedef const short[:] Shorts
ctypedef const short[:, :] ShortMatrix
ctypedef const unsigned char[:] Bools
ctypedef const unsigned char[::1] Bytes

ctypedef double[:] OutVector
ctypedef double[:, :] OutMatrix
ctypedef double[:, :, :] OutCube
ctypedef float[:] OutSingles
ctypedef float[:, :] OutSingleMatrix
ctypedef float[:, :, :] OutSingleCube
ctypedef long long[:] OutLongs
ctypedef long long[:, :] OutLongMatrix
ctypedef int[:] OutWords
ctypedef short[:, :] OutShortMatrix
ctypedef unsigned char[:] OutBools
ctypedef unsigned char[::1] OutBytes
