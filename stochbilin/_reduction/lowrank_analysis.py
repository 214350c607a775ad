LowRankAnalysis = None
