"""Integrating the origin out, in closed form or by quadrature."""
