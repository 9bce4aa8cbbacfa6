def is_capture(file):
    return False
