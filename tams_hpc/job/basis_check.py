class BasisCheck: pass
def compare_paths(): pass
