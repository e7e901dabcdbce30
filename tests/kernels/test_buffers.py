from dolfinx_hybrid.kernels.buffers import Buffers


def test_memory_comes_back_only_after_its_last_view():
    buffers = Buffers()
    first = buffers.empty(3, 4)
    address, view = first.ctypes.data, first[1:].T
    del first
    second = buffers.empty(4, 3)
    assert second.ctypes.data != address
    del view
    assert buffers.empty(12).ctypes.data == address
