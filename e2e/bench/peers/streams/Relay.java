import com.fasterxml.jackson.databind.DeserializationFeature;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import com.fasterxml.jackson.databind.ObjectWriter;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.UncheckedIOException;
import java.nio.charset.StandardCharsets;
import java.util.Properties;
import java.util.concurrent.CountDownLatch;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Produced;

/** The relay on Kafka Streams. Each line of input is a job: brokers, source, its record count, and target. */
public final class Relay {
  /** The time stays text, as nothing here computes with it. */
  record Event(
      long id, String at, long user_id, String country, String path, int status, double amount, String session) {}

  record Failure(long id, String at, String country, String path, double amount) {}

  private static final ObjectMapper JSON =
      new ObjectMapper().disable(DeserializationFeature.FAIL_ON_UNKNOWN_PROPERTIES);
  private static final ObjectReader EVENTS = JSON.readerFor(Event.class);
  private static final ObjectWriter FAILURES = JSON.writerFor(Failure.class);

  private Relay() {}

  /** Takes no arguments. */
  public static void main(String[] arguments) throws Exception {
    var jobs = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    System.out.println(ProcessHandle.current().pid());
    for (String job = jobs.readLine(); job != null; job = jobs.readLine()) {
      String[] words = job.split(" ");
      run(words[0], words[1], Integer.parseInt(words[2]), words[3]);
      System.out.println("done");
    }
  }

  private static void run(String brokers, String source, int records, String target) throws InterruptedException {
    var unread = new CountDownLatch(records);
    var builder = new StreamsBuilder();
    builder.stream(source, Consumed.with(Serdes.ByteArray(), Serdes.ByteArray()))
        .peek((key, value) -> unread.countDown())
        .mapValues(Relay::parse)
        .filter((key, event) -> event.status() == 500)
        .map((key, event) -> KeyValue.pair(Long.toString(event.user_id()), print(event)))
        .to(target, Produced.with(Serdes.String(), Serdes.ByteArray()));
    // Streams has no bounded mode. Closing it commits what it has read.
    try (var streams = new KafkaStreams(builder.build(), settings(brokers, target))) {
      streams.setStateListener((now, before) -> {
        if (now == KafkaStreams.State.PENDING_ERROR) {
          Runtime.getRuntime().halt(1);
        }
      });
      streams.start();
      unread.await();
    }
  }

  private static Properties settings(String brokers, String name) {
    var settings = new Properties();
    settings.put("application.id", name);
    settings.put("bootstrap.servers", brokers);
    settings.put("processing.guarantee", "exactly_once_v2");
    settings.put("num.stream.threads", Runtime.getRuntime().availableProcessors());
    settings.put("commit.interval.ms", 1000);
    settings.put("consumer.max.poll.records", 5000);
    settings.put("consumer.heartbeat.interval.ms", 500);
    settings.put("producer.compression.type", "lz4");
    settings.put("producer.linger.ms", 50);
    settings.put("producer.batch.size", 262144);
    settings.put("producer.transaction.timeout.ms", 60000);
    return settings;
  }

  private static Event parse(byte[] value) {
    try {
      return EVENTS.readValue(value);
    } catch (IOException cause) {
      throw new UncheckedIOException(cause);
    }
  }

  private static byte[] print(Event event) {
    try {
      return FAILURES.writeValueAsBytes(
          new Failure(event.id(), event.at(), event.country(), event.path(), event.amount()));
    } catch (IOException cause) {
      throw new UncheckedIOException(cause);
    }
  }
}
