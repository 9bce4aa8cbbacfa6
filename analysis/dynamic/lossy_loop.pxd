from xorcast.analysis.dynamic.circles cimport CircleSearch
from xorcast.analysis.dynamic.loops cimport FrameLoop
from xorcast.base.native cimport *
