! Ten masses for AUTO-07p: the displacements, the velocities, and the forcing as an appended
! oscillator, U(21) = sin(omega t) and U(22) = cos(omega t), with omega = PAR(1).

subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit none
  integer, intent(in) :: ndim, icp(*), ijac
  double precision, intent(in) :: u(ndim), par(*)
  double precision, intent(out) :: f(ndim)
  double precision, intent(inout) :: dfdu(ndim, ndim), dfdp(ndim, *)
  double precision :: pull, w(0:11)
  integer :: i

  pull = 1 - u(21)**2 - u(22)**2
  w = [0d0, u(1:10), 0d0]
  f(1:10) = u(11:20)
  f(11:20) = -1.1d0*w(1:10) + 0.05d0*(w(0:9) + w(2:11)) - 0.3d0*u(11:20) - 0.2d0*w(1:10)**3
  f(11) = f(11) + 0.5d0*u(22)
  f(21) = pull*u(21) + par(1)*u(22)
  f(22) = pull*u(22) - par(1)*u(21)
  if (ijac == 0) return
  dfdu = 0
  do i = 1, 10
    dfdu(i, 10 + i) = 1
    dfdu(10 + i, i) = -1.1d0 - 0.6d0*u(i)**2
    dfdu(10 + i, 10 + i) = -0.3d0
    if (i > 1) dfdu(10 + i, i - 1) = 0.05d0
    if (i < 10) dfdu(10 + i, i + 1) = 0.05d0
  end do
  dfdu(11, 22) = 0.5d0
  dfdu(21, 21:22) = [pull - 2*u(21)**2, par(1) - 2*u(21)*u(22)]
  dfdu(22, 21:22) = [-par(1) - 2*u(21)*u(22), pull - 2*u(22)**2]
  if (ijac == 1) return
  dfdp(:, 1) = 0
  dfdp(21:22, 1) = [u(22), -u(21)]
end subroutine func

subroutine stpnt(ndim, u, par, t)
  implicit none
  integer, intent(in) :: ndim
  double precision, intent(inout) :: u(ndim), par(*)
  double precision, intent(in) :: t

  par(1) = 1
end subroutine stpnt

subroutine bcnd
end subroutine bcnd

subroutine icnd
end subroutine icnd

subroutine fopt
end subroutine fopt

subroutine pvls
end subroutine pvls
