#!/bin/sh
# Install fem-pickle into /opt/fem-pickle on a clean Debian 13, by environment.yml, and add the
# user that runs it. Run as root from a copy of the project.
# The Dockerfile and the Apptainer recipe both call this.
set -eu
project=$(cd "$(dirname "$0")/.." && pwd)

export DEBIAN_FRONTEND=noninteractive
apt-get update
apt-get install --yes --no-install-recommends ca-certificates python3 python3-pip
rm -rf /var/lib/apt/lists/*

# The downloads go where they can be deleted, and so stay out of the image.
downloads=$(mktemp -d)
XDG_CACHE_HOME=$downloads python3 "$project/scripts/install.py" /opt/fem-pickle \
    --stack conda --extras modflow
rm -rf "$downloads"

useradd --create-home --uid 1000 modeller
install -d -o modeller -g modeller /cases
