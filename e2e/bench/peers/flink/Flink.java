import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.Map;
import java.util.regex.Pattern;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.table.api.TableEnvironment;

/** Runs Flink SQL in one process. Each line of input is a job: statements parted by semicolons, the last an INSERT. */
public final class Flink {
  private static final String LOOPBACK = "127.0.0.1";
  // Only Flink's own command line knows this statement.
  private static final Pattern SET = Pattern.compile("SET (\\S+) = (.+)");

  private Flink() {}

  /** Takes the interval between checkpoints. */
  public static void main(String[] arguments) throws Exception {
    var settings = Map.ofEntries(
        Map.entry("parallelism.default", String.valueOf(Runtime.getRuntime().availableProcessors())),
        Map.entry("pipeline.object-reuse", "true"),
        Map.entry("execution.checkpointing.interval", arguments[0]),
        Map.entry("table.exec.mini-batch.enabled", "true"),
        Map.entry("table.exec.mini-batch.allow-latency", "1s"),
        Map.entry("table.exec.mini-batch.size", "100000"),
        Map.entry("table.local-time-zone", "UTC"),
        Map.entry("restart-strategy.type", "none"),
        Map.entry("rest.address", LOOPBACK),
        Map.entry("rest.bind-address", LOOPBACK),
        Map.entry("jobmanager.bind-host", LOOPBACK),
        Map.entry("taskmanager.bind-host", LOOPBACK));
    var jobs = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    System.out.println(ProcessHandle.current().pid());
    for (String job = jobs.readLine(); job != null; job = jobs.readLine()) {
      var flink = TableEnvironment.create(Configuration.fromMap(settings));
      for (String statement : job.split(";")) {
        var setting = SET.matcher(statement.strip());
        if (setting.matches()) {
          flink.getConfig().set(setting.group(1), setting.group(2));
        } else {
          flink.executeSql(statement).await();
        }
      }
      System.out.println("done");
    }
  }
}
