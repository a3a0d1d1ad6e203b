# shellcheck shell=bash
# Apache Kafka: one broker with a listener for each way to log in, and clusters of three that tests may break.
: "${here?}" "${cache?}" "${state?}" "${address?}"

# The optimising compiler and a parallel collector cost more than they save in a run of a few minutes.
java_options=(-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData -Dorg.slf4j.simpleLogger.defaultLogLevel=warn
  -Dorg.slf4j.simpleLogger.showDateTime=true -Dorg.slf4j.simpleLogger.dateTimeFormat=HH:mm:ss.SSS -cp "$cache/kafka/*")

kafka_tool() { java "${java_options[@]}" "$@"; }

install_kafka() {
  install_java
  alone fetch_kafka
}

fetch_kafka() {
  local version
  version=$(sed -n 's|.*kafka-tools</artifactId><version>\([^<]*\).*|\1|p' "$here/kafka/pom.xml")
  [[ -f $cache/kafka/kafka-tools-$version.jar ]] && return
  has mvn || packages maven
  progress "Fetching Kafka $version"
  rm -rf "$cache/kafka" "$cache/kafka.partial"
  mvn -q -B -f "$here/kafka/pom.xml" dependency:copy-dependencies -DoutputDirectory="$cache/kafka.partial" >&2
  mv "$cache/kafka.partial" "$cache/kafka"
}

broker_settings() { # NAME REPLICAS
  cat <<PROPERTIES
process.roles=broker,controller
controller.listener.names=CONTROLLER
log.dirs=$state/$1
auto.create.topics.enable=false
group.initial.rebalance.delay.ms=0
default.replication.factor=$2
min.insync.replicas=$(($2 / 2 + 1))
offsets.topic.num.partitions=$2
offsets.topic.replication.factor=$2
transaction.state.log.num.partitions=$2
transaction.state.log.replication.factor=$2
transaction.state.log.min.isr=$(($2 / 2 + 1))
transaction.abort.timed.out.transaction.cleanup.interval.ms=2000
log.cleaner.backoff.ms=1000
log.cleaner.dedupe.buffer.size=16777216
log.index.size.max.bytes=262144
num.network.threads=2
num.io.threads=4
PROPERTIES
}

new_cluster_id() { head -c 16 /dev/urandom | base64 | tr '+/' 'ab' | tr -d =; }

format_broker() { # NAME CLUSTER-ID ARGUMENT...
  kafka_tool kafka.tools.StorageTool format -c "$state/$1.properties" -t "$2" "${@:3}" >/dev/null
}

start_broker() { # NAME
  start "$1" java -Xms256m -Xmx1g "${java_options[@]}" -Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info \
    -Dorg.apache.kafka.sasl.oauthbearer.allowed.urls="file://$state/tls/jwks.json" kafka.Kafka "$state/$1.properties"
}

await_broker() { await "$1" grep -q 'Kafka Server started' "$state/logs/$1.log"; }

sasl_settings() { # LISTENER
  local prefix=listener.name.$1 package=org.apache.kafka.common.security
  cat <<PROPERTIES
$prefix.sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER
$prefix.plain.sasl.jaas.config=$package.plain.PlainLoginModule required user_test="test-password";
$prefix.scram-sha-256.sasl.jaas.config=$package.scram.ScramLoginModule required;
$prefix.scram-sha-512.sasl.jaas.config=$package.scram.ScramLoginModule required;
$prefix.oauthbearer.sasl.jaas.config=$package.oauthbearer.OAuthBearerLoginModule required;
$prefix.oauthbearer.sasl.server.callback.handler.class=$package.oauthbearer.OAuthBearerValidatorCallbackHandler
PROPERTIES
}

start_kafka() {
  progress "Starting Kafka"
  local name port listeners controller
  controller=$address:$(free_port)
  listeners=CONTROLLER://$controller
  for name in PLAINTEXT TLS MTLS SASL SASLTLS; do
    port=$(free_port)
    listeners+=,$name://$address:$port
    publish "TESTBED_KAFKA_$name" "$address:$port"
  done
  {
    broker_settings kafka 1
    sasl_settings sasl
    sasl_settings sasltls
    cat <<PROPERTIES
node.id=1
controller.quorum.voters=1@$controller
listeners=$listeners
listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,TLS:SSL,MTLS:SSL,SASL:SASL_PLAINTEXT,SASLTLS:SASL_SSL
listener.name.mtls.ssl.client.auth=required
ssl.keystore.type=PEM
ssl.keystore.location=$state/tls/server.pem
ssl.truststore.type=PEM
ssl.truststore.location=$state/tls/ca.crt
sasl.oauthbearer.jwks.endpoint.url=file://$state/tls/jwks.json
sasl.oauthbearer.expected.audience=kafka
sasl.oauthbearer.expected.issuer=testbed
broker.session.timeout.ms=600000
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
allow.everyone.if.no.acl.found=true
super.users=User:ANONYMOUS
PROPERTIES
  } >"$state/kafka.properties"
  format_broker kafka "$(new_cluster_id)" --add-scram 'SCRAM-SHA-256=[name=test,password=test-password]' \
    --add-scram 'SCRAM-SHA-512=[name=test,password=test-password]'
  start_broker kafka
  await_broker kafka
}

# Starts brokers NAME-1 to NAME-COUNT, and prints their addresses.
create_brokers() { # NAME COUNT SETTING...
  local id node nodes clients=() controllers=() voters=()
  id=$(new_cluster_id)
  nodes=$(seq "$2")
  for node in $nodes; do
    clients[node]=$address:$(free_port)
    controllers[node]=$address:$(free_port)
    voters+=("$node@${controllers[node]}")
  done
  for node in $nodes; do
    {
      broker_settings "$1-$node" "$2"
      printf '%s\n' "${@:3}"
      echo "node.id=$node"
      echo "broker.rack=zone-$node"
      echo replica.selector.class=org.apache.kafka.common.replica.RackAwareReplicaSelector
      echo "controller.quorum.voters=$(IFS=, && echo "${voters[*]}")"
      echo "listeners=PLAINTEXT://${clients[node]},CONTROLLER://${controllers[node]}"
    } >"$state/$1-$node.properties"
    format_broker "$1-$node" "$id"
  done
  for node in $nodes; do start_broker "$1-$node"; done
  for node in $nodes; do await_broker "$1-$node"; done
  (IFS=, && echo "${clients[*]}")
}

brokers() {
  install_kafka
  case ${1:-}:$# in
    create:[3-9]) create_brokers "${@:2}" ;;
    wipe:4) rm -rf "$state/$2-$3/$4"-[0-9]* ;;
    start:3) : >"$state/logs/$2-$3.log" && start_broker "$2-$3" && await_broker "$2-$3" ;;
    kill:3) stop "$2-$3" KILL ;;
    *) fail "usage: testbed brokers create NAME COUNT SETTING... | start NAME NODE | kill NAME NODE | wipe NAME NODE TOPIC" ;;
  esac
}
