# shellcheck shell=bash
# What the shell of docs/tutorial.md starts with: lockstep, and the test bed's servers with their clients.
: "${BINARIES:?run make tutorial}" "${TESTBED_STATE:?run make tutorial}"

export PATH=$BINARIES:${TESTBED_PSQL%/*}:$PATH
export BROKERS=$TESTBED_KAFKA_PLAINTEXT
export DATABASE=postgres://test:test-password@$TESTBED_POSTGRES/postgres
export PSQLRC=/dev/null PSQL_PAGER=

kafka-topics.sh() { "$TESTBED_SCRIPT" kafka-tool org.apache.kafka.tools.TopicCommand "$@"; }
kafka-console-producer.sh() { "$TESTBED_SCRIPT" kafka-tool org.apache.kafka.tools.ConsoleProducer "$@"; }

# The tests source this file too, and bring their own folder and chart.
if [[ $- == *i* ]]; then
  if [[ ${TESTBED_CLUSTER:-} ]]; then "$(dirname "${BASH_SOURCE[0]}")/install-chart.sh" "$BINARIES" || exit; fi
  mkdir "$TESTBED_STATE/tutorial" && cd "$_" || exit
  unset HISTFILE
  PS1='tutorial$ '
  echo "Follow docs/tutorial.md here. Type exit to stop the servers and remove this folder."
fi
