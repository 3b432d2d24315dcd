"""Writes this folder's tables of PyDESeq2 (0.5.4) and scanpy (1.11.5), from the counts that make_tables.R leaves."""

import numpy as np
import pandas as pd
import scanpy
from pydeseq2.dds import DeseqDataSet
from pydeseq2.ds import DeseqStats

counts = pd.read_csv("counts.csv", index_col=0).T
samples = pd.DataFrame({"group": pd.Categorical(counts.index.str[:-1])}, counts.index)

data = DeseqDataSet(counts=counts, metadata=samples, design="~group", fit_type="mean", n_cpus=1, quiet=True)
data.deseq2()
test = DeseqStats(data, contrast=["group", "sick", "healthy"], n_cpus=1, quiet=True)
test.summary()
test.results_df.to_csv("pydeseq2.csv", float_format="%.6g")

cells = scanpy.AnnData(np.log1p(counts.astype(float)), obs=samples)
scanpy.tl.rank_genes_groups(cells, "group", method="t-test")
scanpy.get.rank_genes_groups_df(cells, None).to_csv("scanpy.csv", float_format="%.6g")
