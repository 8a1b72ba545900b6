"""The works that a methods text can cite, each by the words with which it is cited."""

REFERENCES = {
    "Gibson and Lanni 1992": "Gibson SF, Lanni F (1992). Experimental test of an analytical model of aberration in an "
    "oil-immersion objective lens used in three-dimensional light microscopy. Journal of the Optical Society of "
    "America A 9, 154–166. doi:10.1364/JOSAA.9.000154",
    "Jaqaman et al. 2008": "Jaqaman K et al. (2008). Robust single-particle tracking in live-cell time-lapse "
    "sequences. Nature Methods 5, 695–702. doi:10.1038/nmeth.1237",
    "Jones et al. 2005": "Jones TR, Carpenter A, Golland P (2005). Voronoi-based segmentation of cells on image "
    "manifolds. Computer Vision for Biomedical Image Applications, 535–543. doi:10.1007/11569541_54",
    "Kiefer et al. 2018": "Kiefer L, Storath M, Weinmann A (2018). Iterative Potts minimization for the recovery of "
    "signals with discontinuities from indirect measurements – the multivariate case. arXiv:1812.00862",
    "Lindeberg 1998": "Lindeberg T (1998). Feature detection with automatic scale selection. International Journal of "
    "Computer Vision 30, 79–116. doi:10.1023/A:1008045108935",
    "Lucy 1974": "Lucy LB (1974). An iterative technique for the rectification of observed distributions. "
    "Astronomical Journal 79, 745. doi:10.1086/111605",
    "Richardson 1972": "Richardson WH (1972). Bayesian-based iterative method of image restoration. Journal of the "
    "Optical Society of America 62, 55–59. doi:10.1364/JOSA.62.000055",
    "Storath et al. 2015": "Storath M, Weinmann A, Frikel J, Unser M (2015). Joint image reconstruction and "
    "segmentation using the Potts model. Inverse Problems 31, 025003. doi:10.1088/0266-5611/31/2/025003",
}


def cited_in(text: str) -> list[str]:
    """Return the references that a text cites, in alphabetical order."""
    return [reference for citation, reference in REFERENCES.items() if citation in text]
