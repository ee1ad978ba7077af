! Duffing's equation for AUTO-07p. AUTO takes only autonomous systems, so the forcing is an
! appended oscillator: U(3) = sin(omega t) and U(4) = cos(omega t), with omega = PAR(1).
! The start is the linear response at omega = 3, which AUTO corrects.

subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit none
  integer, intent(in) :: ndim, icp(*), ijac
  double precision, intent(in) :: u(ndim), par(*)
  double precision, intent(out) :: f(ndim)
  double precision, intent(inout) :: dfdu(ndim, ndim), dfdp(ndim, *)
  double precision :: pull

  pull = 1 - u(3)**2 - u(4)**2
  f(1) = u(2)
  f(2) = -0.1d0*u(2) - u(1) - 0.5d0*u(1)**3 + 0.4d0*u(4)
  f(3) = pull*u(3) + par(1)*u(4)
  f(4) = pull*u(4) - par(1)*u(3)
  if (ijac == 0) return
  dfdu(1, :) = [0d0, 1d0, 0d0, 0d0]
  dfdu(2, :) = [-1 - 1.5d0*u(1)**2, -0.1d0, 0d0, 0.4d0]
  dfdu(3, :) = [0d0, 0d0, pull - 2*u(3)**2, par(1) - 2*u(3)*u(4)]
  dfdu(4, :) = [0d0, 0d0, -par(1) - 2*u(3)*u(4), pull - 2*u(4)**2]
  if (ijac == 2) dfdp(:, 1) = [0d0, 0d0, u(4), -u(3)]
end subroutine func

subroutine stpnt(ndim, u, par, t)
  implicit none
  integer, intent(in) :: ndim
  double precision, intent(inout) :: u(ndim), par(*)
  double precision, intent(in) :: t
  double precision, parameter :: turn = 8*atan(1d0)
  complex(kind(1d0)) :: phase, response

  par(1) = 3
  par(11) = turn/par(1)
  phase = exp(cmplx(0, turn*t, kind(1d0)))
  response = 0.4d0*phase/cmplx(1 - par(1)**2, 0.1d0*par(1), kind(1d0))
  u = [real(response), -par(1)*aimag(response), aimag(phase), real(phase)]
end subroutine stpnt

subroutine bcnd
end subroutine bcnd

subroutine icnd
end subroutine icnd

subroutine fopt
end subroutine fopt

subroutine pvls
end subroutine pvls
