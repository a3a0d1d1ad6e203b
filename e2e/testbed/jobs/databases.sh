# shellcheck shell=bash
# Postgres, PgBouncer in front of it, and either MariaDB or MySQL.
: "${state?}" "${address?}" "${cache?}"

# Postgres and PgBouncer refuse to run as root.
unprivileged=(env -C /)
if ((EUID == 0)); then unprivileged+=(setpriv --reuid nobody --regid nogroup --clear-groups); fi
hand_to_server() { if ((EUID == 0)); then chown -R nobody "$1"; fi; }

postgres_directory() { printf '%s\n' /usr/lib/postgresql/*/bin/initdb | sort -V | tail -1 | xargs -r dirname; }

install_postgres() { [[ $(postgres_directory) ]] || packages postgresql; }
install_pgbouncer() { has pgbouncer || packages pgbouncer; }
install_mariadb() { { has mariadbd && has mariadb-install-db; } || packages mariadb-server; }

# Debian does not package MySQL.
install_mysql() {
  [[ -x $cache/mysql/bin/mysqld ]] && return
  has micromamba || fail "MySQL comes from conda-forge. Install micromamba, or put a MySQL 8 server in $cache/mysql."
  progress "Installing MySQL"
  micromamba create -qy -p "$cache/mysql" -c conda-forge mysql-server=8.4 >/dev/null
}

# The SCRAM secret of `test-password`, with one iteration. The usual 4,096, which `tls_only` has, would cost a debug build
# more at each login than the rest of most tests.
# shellcheck disable=SC2016
quick_password='SCRAM-SHA-256$1:dGVzdGJlZA==$YVM/s9bmAVarwWdkBbDcpAx28574U70lHB3vTg5nsKY=:fGd5pIdxms004o1vAOaQd2y2lKzNr0IvEDvI+if7urc='

start_postgres() {
  progress "Starting Postgres"
  local bin port data=$state/postgres
  bin=$(postgres_directory)
  port=$(free_port)
  mkdir "$data" && hand_to_server "$data"
  install -m 644 /dev/stdin "$state/password" <<<test-password
  "${unprivileged[@]}" "$bin/initdb" -U postgres --pwfile "$state/password" -A scram-sha-256 -E UTF8 --locale C.UTF-8 \
    --no-sync "$data" >/dev/null
  install -m 600 "$state"/tls/{server.crt,server.key,ca.crt} "$data"
  cat >"$data/pg_hba.conf" <<'RULES'
host    all postgres 127.0.0.1/32 trust
hostssl all tls_only all scram-sha-256
host    all tls_only all reject
host    all all      all scram-sha-256
RULES
  hand_to_server "$data"
  start postgres "${unprivileged[@]}" "$bin/postgres" -D "$data" -h "$address" -p "$port" -k '' -c ssl=on -c ssl_ca_file=ca.crt \
    -c max_connections=500 -c shared_buffers=256MB -c max_wal_size=4GB -c timezone=UTC -c track_commit_timestamp=on -c jit=off
  await postgres "$bin/pg_isready" -h "$address" -p "$port" -U postgres
  "$bin/psql" -Xq "postgres://postgres:test-password@$address:$port" \
    -c "ALTER ROLE postgres PASSWORD '$quick_password'" \
    -c "CREATE ROLE test SUPERUSER LOGIN PASSWORD '$quick_password'" \
    -c "CREATE ROLE tls_only SUPERUSER LOGIN PASSWORD 'test-password'"
  publish TESTBED_POSTGRES "$address:$port"
  publish TESTBED_PSQL "$bin/psql"
}

# SIGQUIT ends Postgres without a checkpoint, so it comes back through crash recovery.
crash_postgres() {
  restart postgres QUIT
  await postgres grep -q 'ready to accept connections' "$state/logs/postgres.log"
}

start_pgbouncer() {
  progress "Starting PgBouncer"
  local port home=$state/pgbouncer
  port=$(free_port)
  mkdir "$home"
  printf '"%s" "test-password"\n' postgres test >"$home/users"
  cat >"$home/pgbouncer.ini" <<SETTINGS
[databases]
* = host=$address port=${TESTBED_POSTGRES##*:}
[pgbouncer]
listen_addr = $address
listen_port = $port
unix_socket_dir =
auth_type = trust
auth_file = $home/users
pool_mode = transaction
server_round_robin = 1
server_idle_timeout = 20
max_client_conn = 500
SETTINGS
  hand_to_server "$home"
  start pgbouncer "${unprivileged[@]}" pgbouncer "$home/pgbouncer.ini"
  await pgbouncer listening "$port"
  publish TESTBED_PGBOUNCER "$address:$port"
}

start_mariadb() {
  progress "Starting MariaDB"
  local options=(--no-defaults "--user=$(id -un)" "--datadir=$state/mysql" --innodb-log-file-size=32M)
  mariadb-install-db "${options[@]}" --skip-name-resolve --skip-test-db >"$state/logs/mysql.log" 2>&1
  serve_mysql mariadbd "${options[@]}"
}

start_mysql() {
  progress "Starting MySQL"
  local server=("$cache/mysql/bin/mysqld" --no-defaults "--user=$(id -un)" "--datadir=$state/mysql" --mysqlx=OFF)
  "${server[@]}" --initialize-insecure >"$state/logs/mysql.log" 2>&1
  serve_mysql "${server[@]}"
}

serve_mysql() { # SERVER OPTION...
  local port data=$state/mysql
  port=$(free_port)
  cat >"$data/init.sql" <<SQL
CREATE USER IF NOT EXISTS test IDENTIFIED BY 'test-password';
GRANT ALL ON *.* TO test WITH GRANT OPTION;
CREATE USER IF NOT EXISTS tls_only IDENTIFIED BY 'test-password' REQUIRE SSL;
GRANT ALL ON *.* TO tls_only;
SQL
  start mysql "$@" --socket="$data/socket" --bind-address="$address" --port="$port" --max-connections=500 \
    --skip-name-resolve --character-set-server=utf8mb4 --init-file="$data/init.sql" \
    --ssl-ca="$state/tls/ca.crt" --ssl-cert="$state/tls/server.crt" --ssl-key="$state/tls/server.key"
  await mysql grep -q 'ready for connections' "$state/logs/mysql.log"
  publish TESTBED_MYSQL "$address:$port"
}

crash_mysql() {
  restart mysql KILL
  await mysql grep -q 'ready for connections' "$state/logs/mysql.log"
}
