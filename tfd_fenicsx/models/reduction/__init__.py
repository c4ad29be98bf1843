"""Model order reduction: Galerkin projection on a rational Krylov basis."""
