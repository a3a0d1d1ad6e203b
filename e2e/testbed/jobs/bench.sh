# shellcheck shell=bash
# What the benchmark needs: its own tools, and the engines that Lockstep is compared with. See docs/performance.md.
: "${here?}" "${cache?}"

install_bench() {
  has kcat || packages kcat
  [[ -x /usr/bin/time ]] || packages time
  alone fill_environment "$here/../bench/requirements.txt" "$cache/bench/python"
}

# PySpark brings Spark's own jars, so only the connectors are fetched, without what they depend on.
install_spark() {
  install_java
  alone fill_environment "$here/../bench/peers/spark/requirements.txt" "$cache/bench/pyspark"
  alone fetch_peer spark -DexcludeTransitive=true
}

install_flink() { install_java_peer flink; }
install_streams() { install_java_peer streams; }

install_java_peer() { # NAME
  install_java
  has javac || packages "openjdk-$(java -version 2>&1 | sed -n 's/.* version "\([0-9]*\).*/\1/p')-jdk-headless"
  alone fetch_peer "$1"
  # Flink's jars name annotations and further jars that they do not bring, which is all that these two would report.
  javac -Xlint:all,-classfile,-path -Werror -proc:none -cp "$cache/bench/$1/*" -d "$cache/bench/$1" \
    "$here/../bench/peers/$1"/*.java
}

fetch_peer() { # NAME MAVEN-ARGUMENT...
  local pom=$here/../bench/peers/$1/pom.xml jars=$cache/bench/$1
  cmp -s "$pom" "$jars/pom.xml" && return
  has mvn || packages maven
  progress "Fetching the jars of $1"
  rm -rf "$jars"
  mvn -q -B -f "$pom" dependency:copy-dependencies -DoutputDirectory="$jars" "${@:2}" >&2
  cp "$pom" "$jars/"
}

fill_environment() { # REQUIREMENTS DIRECTORY
  cmp -s "$1" "$2/requirements.txt" && return
  python3 -c 'import ensurepip' 2>/dev/null || packages python3-venv
  progress "Installing Python packages into $2"
  [[ -x $2/bin/pip ]] || python3 -m venv "$2"
  "$2/bin/pip" install -q --disable-pip-version-check --no-compile -r "$1"
  cp "$1" "$2/requirements.txt"
}
