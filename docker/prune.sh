#!/bin/sh
# Removes from the site-packages folder $1 what rtclean never loads.
set -eu
cd "$1"

# BrainFlow's drivers for Windows and macOS, and its classifiers' own ONNX runtime.
find brainflow/lib \( -name '*.dll' -o -name '*.lib' -o -name '*.dylib' -o -name '*.framework' \
    -o -name 'libonnxruntime*' \) -prune -exec rm -r {} +
# onnxruntime's second copy of itself, for C programs, and its tools for converting models.
rm -rf onnxruntime/capi/libonnxruntime.so* onnxruntime/transformers onnxruntime/quantization onnxruntime/tools
# fontTools has each of its compiled modules in Python too.
find fontTools -name '*.so' -delete
# Tests, and the sources of what is compiled.
find . -type d -name tests -prune -exec rm -r {} +
find . -type f \( -name '*.c' -o -name '*.cpp' -o -name '*.h' -o -name '*.pyx' -o -name '*.pxd' -o -name '*.a' \) -delete
