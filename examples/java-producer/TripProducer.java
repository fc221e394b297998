import com.fasterxml.jackson.databind.ObjectMapper;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Random;
import java.util.concurrent.Future;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;

/**
 * Sends 1,000 made-up taxi trips, one JSON object to a message. In this folder:
 *
 * <pre>
 * mvn -q dependency:copy-dependencies
 * java -cp 'target/dependency/*' TripProducer.java 127.0.0.1:9092 trips zstd
 * online-sqn learn kafka://127.0.0.1:9092/trips --store trips --target fare --hidden 0 --until-end
 * </pre>
 */
public class TripProducer {
    record Trip(double km, int minutes, String tariff, double fare) {
        static Trip draw(Random random) {
            double km = random.nextInt(5, 300) / 10.0;
            int minutes = random.nextInt(3, 60);
            boolean night = random.nextBoolean();
            double fare = 3 + 1.5 * km + 0.25 * minutes + (night ? 2 : 0);
            return new Trip(km, minutes, night ? "night" : "day", fare);
        }
    }

    public static void main(String[] args) throws Exception {
        if (args.length < 2) {
            System.err.println("Usage: TripProducer HOST:PORT TOPIC [gzip|snappy|lz4|zstd]");
            System.exit(2);
        }
        Map<String, Object> settings = Map.of(
                "bootstrap.servers", args[0],
                "compression.type", args.length > 2 ? args[2] : "none");
        var json = new ObjectMapper();
        var random = new Random(0);
        var text = new StringSerializer();
        List<Future<?>> sent = new ArrayList<>();
        try (var producer = new KafkaProducer<>(settings, text, text)) {
            for (int number = 0; number < 1000; number++) {
                String value = json.writeValueAsString(Trip.draw(random));
                sent.add(producer.send(new ProducerRecord<>(args[1], "trip-" + number, value)));
            }
            for (Future<?> acknowledgement : sent) {
                acknowledgement.get();
            }
        }
        System.out.println("Sent " + sent.size() + " trips to " + args[1] + ".");
    }
}
