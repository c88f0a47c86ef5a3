"""Derivatives of beta and pf, by FORM or by sampling."""
