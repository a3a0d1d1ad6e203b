# shellcheck shell=bash
# What the two demos share: the log lines that go in, and the check of the counts that come out.
: "${TESTBED_STATE:?run make demo or make demo-local}"

repository=$(readlink -f "$(dirname "${BASH_SOURCE[0]}")/../..")
example=$repository/examples/error-counts/pipeline.yaml
work=$TESTBED_STATE/demo
database_url=postgres://test:test-password@$TESTBED_POSTGRES/postgres
mkdir "$work"

step() { printf '\n==> %s\n' "$*"; }
show() { echo "\$ $*" && "$@"; }
sql() { "$TESTBED_PSQL" -X -P pager=off "$database_url" "$@"; }
kafka_tool() { "$TESTBED_SCRIPT" kafka-tool "org.apache.kafka.tools.$1" --bootstrap-server "$TESTBED_KAFKA_PLAINTEXT" "${@:2}"; }

wait_until() { # WHAT COMMAND...
  local deadline=$((SECONDS + 300))
  until "${@:2}" &>/dev/null; do
    ((SECONDS < deadline)) || { echo "Gave up waiting until $1." >&2 && return 1; }
    sleep 0.5
  done
}

# The same counts from a query that is spelled differently, so that they can be checked across the edit.
edited_example() { sed "s/WHERE line RLIKE .*/WHERE line RLIKE '^[^ ]+ [^ ]+ ERROR '/" "$example"; }

log_lines() {
  local levels=(INFO INFO INFO WARN ERROR) line number=0
  until [[ -e $work/stop ]]; do
    for _ in {1..20}; do
      TZ=UTC printf -v line '%(%F %T)T,000 %s request %d' -1 "${levels[RANDOM % 5]}" $((++number))
      echo "$line" >&3
      echo "$number|$line"
    done
    sleep 0.1
  done 3>"$work/sent"
}

start_feeding() {
  step "Creating the topic alog, and feeding it about 200 log lines a second"
  kafka_tool TopicCommand --create --topic alog --partitions 7
  log_lines | kafka_tool ConsoleProducer --topic alog --reader-property parse.key=true --reader-property 'key.separator=|' &
  feeder=$!
}

stop_feeding() {
  touch "$work/stop"
  if [[ ${feeder:-} ]]; then wait "$feeder"; fi
  feeder=
}

counted() { sql -Atc 'SELECT coalesce(sum(log_count), 0) FROM error_log' 2>/dev/null || echo 0; }
counted_more_than() { (($(counted) > $1)); }
await_progress() { wait_until "more errors are counted" counted_more_than $(($(counted) + 50)); }
show_table() { sql -c 'SELECT * FROM error_log ORDER BY log_time'; }

check_counts() {
  step "Stopping the feed, and comparing the table with what was sent"
  stop_feeding
  local errors
  errors=$(grep -c ' ERROR ' "$work/sent")
  wait_until "all $errors errors are counted" counted_more_than $((errors - 1))
  show_table
  diff <(grep ' ERROR ' "$work/sent" | cut -c1-16 | sort | uniq -c | awk '{print $2, $3 "|" $1}') \
    <(sql -Atc "SELECT to_char(log_time, 'YYYY-MM-DD HH24:MI'), log_count FROM error_log ORDER BY 1")
  echo "Each of the $errors errors among $(wc -l <"$work/sent") lines was counted exactly once."
}
