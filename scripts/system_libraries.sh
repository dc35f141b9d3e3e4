#!/usr/bin/env bash
# Installs what a bare Debian or Ubuntu lacks: a C compiler and make, and the libraries that gmsh
# and off-screen VTK load. It does nothing if all are there.
set -euo pipefail

libraries=$(PATH="$PATH:/sbin" ldconfig -p)
missing=()
for pair in libGL.so.1:libgl1 libGLU.so.1:libglu1-mesa libOSMesa.so:libosmesa6 \
    libXcursor.so.1:libxcursor1 libXinerama.so.1:libxinerama1 libXft.so.2:libxft2 \
    libXrender.so.1:libxrender1 libOpenGL.so.0:libopengl0 libgomp.so.1:libgomp1; do
    grep -qF "${pair%:*}" <<<"$libraries" || missing+=("${pair#*:}")
done
command -v cc >/dev/null && command -v make >/dev/null || missing+=(build-essential)

if [ ${#missing[@]} -gt 0 ]; then
    sudo=$([ "$(id -u)" = 0 ] || echo sudo)
    $sudo apt-get update -qq
    $sudo apt-get install -y -qq "${missing[@]}"
fi
