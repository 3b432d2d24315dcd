"""Tests of genes and gene sets, within one study and across several."""
