#!/bin/sh
# Open a picture on the desktop if there is one, and say where it is.
echo "The picture is $1"
if [ "$(uname -s)" = Darwin ]; then
    open "$1"
elif [ -n "${DISPLAY:-}${WAYLAND_DISPLAY:-}" ] && command -v xdg-open >/dev/null; then
    xdg-open "$1" >/dev/null 2>&1 &
fi
