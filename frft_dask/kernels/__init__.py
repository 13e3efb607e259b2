"""This package holds the compiled vector code, and the tables that it runs on. Importing any module here loads Numba.

A vector register holds one number in each of its lanes. A *slot* is a complex number in every lane, and a *tile*
is a row of slots, small enough to stay in the cache. Signals lie in a tile in one of two ways:

- *abreast*: each lane has a signal of its own, and slot k holds sample k of each;
- *lengthwise*: there is one signal, and slot k holds the k-th run of consecutive samples.
"""
