# shellcheck shell=bash
# An S3 server that keeps its objects in memory, takes any keys and honours If-None-Match.
: "${state?}" "${address?}"

install_s3() { go_tool gofakes3 github.com/johannesboyne/gofakes3/cmd/gofakes3; }

start_s3() {
  progress "Starting S3"
  local port
  port=$(free_port)
  # The link puts the state directory in the command line, where `stop` looks for it.
  ln -s "$(command -v gofakes3)" "$state/s3"
  start s3 "$state/s3" -backend memory -initialbucket lake -host "$address:$port" -quiet
  await s3 listening "$port"
  publish TESTBED_S3 "http://$address:$port"
}
