# shellcheck shell=bash
# Starting, awaiting and stopping the test bed's processes, and telling the tests where they listen.
: "${state?}" "${address?}"

progress() { echo "==> $*" >&2; }
fail() { echo "testbed: $*" >&2 && exit 1; }
has() { command -v "$1" >/dev/null; }
as_root() { if ((EUID == 0)); then "$@"; else sudo env PATH="$PATH" "$@"; fi; }

publish() { # NAME VALUE
  export "$1=$2"
  printf 'export %s=%q\n' "$1" "$2" >>"$state/env"
}

listening() { (exec 3<>"/dev/tcp/$address/$1") 2>/dev/null; }

# Ports come from below the range that the kernel gives to clients, so none is taken while its server restarts.
free_port() {
  local port
  for _ in {1..1000}; do
    port=$((15000 + SRANDOM % 15000))
    if ! listening "$port" && mkdir "$state/ports/$port" 2>/dev/null; then echo "$port" && return; fi
  done
  fail "found no free port on $address."
}

start() { # NAME COMMAND...
  printf '%s\0' "${@:2}" >"$state/$1.command"
  setsid "${@:2}" </dev/null >>"$state/logs/$1.log" 2>&1 &
  echo $! >"$state/pids/$1"
  disown
}

# sudo needs the terminal to ask for a password, so it comes before the new session.
start_as_root() { # NAME COMMAND...
  touch "$state/pids/$1" "$state/logs/$1.log"
  # shellcheck disable=SC2016
  as_root setsid -f bash -c 'echo $$ >"$1" && exec "${@:3}" </dev/null &>>"$2"' - \
    "$state/pids/$1" "$state/logs/$1.log" "${@:2}"
  for _ in {1..300}; do [[ -s $state/pids/$1 ]] || sleep 0.1; done
}

alive() { [[ $(cut -d' ' -f3 "/proc/$1/stat" 2>/dev/null) == [!Z] ]]; }

await() { # NAME COMMAND...: waits until the command succeeds
  local deadline=$((SECONDS + 300))
  while ((SECONDS < deadline)) && alive "$(<"$state/pids/$1")"; do
    "${@:2}" &>/dev/null && return
    sleep 0.2
  done
  tail -n 30 "$state/logs/$1.log" >&2
  fail "$1 did not start; the end of its log is above."
}

stop() { # NAME SIGNAL
  [[ -f $state/pids/$1 ]] || return 0
  local pid deadline=$((SECONDS + 60))
  pid=$(<"$state/pids/$1")
  # Every process has the state directory in its command line, which tells it from one that has reused its id.
  if grep -qsF "$state" "/proc/$pid/cmdline"; then
    kill "-$2" -- "-$pid" 2>/dev/null || as_root kill "-$2" "$pid" || true
    while ((SECONDS < deadline)) && alive "$pid"; do sleep 0.1; done
  fi
  rm -f "$state/pids/$1"
}

restart() { # NAME SIGNAL
  local command
  mapfile -d '' command <"$state/$1.command"
  stop "$1" "$2"
  mv "$state/logs/$1.log" "$state/logs/$1.previous.log"
  start "$1" "${command[@]}"
}

stop_all() {
  local file
  # Postgres' children leave its process group, so only the parent can end them.
  stop postgres QUIT
  for file in "$state"/pids/*; do stop "${file##*/}" KILL; done
}
