! Lorenz's equations for AUTO-07p, with r = PAR(1). The first orbit comes from a table.

subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit none
  integer, intent(in) :: ndim, icp(*), ijac
  double precision, intent(in) :: u(ndim), par(*)
  double precision, intent(out) :: f(ndim)
  double precision, intent(inout) :: dfdu(ndim, ndim), dfdp(ndim, *)
  double precision, parameter :: sigma = 10, b = 8d0/3

  f = [sigma*(u(2) - u(1)), u(1)*(par(1) - u(3)) - u(2), u(1)*u(2) - b*u(3)]
  if (ijac == 0) return
  dfdu(1, :) = [-sigma, sigma, 0d0]
  dfdu(2, :) = [par(1) - u(3), -1d0, -u(1)]
  dfdu(3, :) = [u(2), u(1), -b]
  if (ijac == 2) dfdp(:, 1) = [0d0, u(1), 0d0]
end subroutine func

subroutine stpnt(ndim, u, par, t)
  implicit none
  integer, intent(in) :: ndim
  double precision, intent(inout) :: u(ndim), par(*)
  double precision, intent(in) :: t

  par(1) = 28
end subroutine stpnt

subroutine bcnd
end subroutine bcnd

subroutine icnd
end subroutine icnd

subroutine fopt
end subroutine fopt

subroutine pvls
end subroutine pvls
