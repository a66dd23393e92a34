# A simulated amplifier and the service: docker compose -f docker/compose.yaml up --build
# The dashboard is then at http://127.0.0.1:8080/. See docs/deployment.md.
x-rtclean: &rtclean
  build:
    context: ..
    dockerfile: docker/Dockerfile
  network_mode: host  # LSL announces its own addresses and ports, which a port mapping would falsify
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  amplifier:
    <<: *rtclean
    command: ["play", "sim", "--name", "amp"]
    healthcheck:
      disable: true
  cleaner:
    <<: *rtclean
    command: ["run", "lsl:amp", "--wait", "inf", "--dashboard", "8080"]
