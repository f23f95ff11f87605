"""Raking and calibration on arrays: solvers, derivatives and PyTensor Ops. It knows no surveys."""
