"""The paper's method: kernels of fixed size on the voxel grid."""
