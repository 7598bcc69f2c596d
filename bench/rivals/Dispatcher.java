import com.fasterxml.jackson.annotation.JsonIgnoreProperties;
import com.fasterxml.jackson.core.StreamReadFeature;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.json.JsonMapper;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.HashMap;
import java.util.Map;
import java.util.Optional;
import java.util.Properties;
import java.util.Set;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Utils;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;
import org.msgpack.jackson.dataformat.MessagePackMapper;

/**
 * The greedy dispatcher for p = 2 on Kafka Streams.
 *
 * <p>Arguments: broker, group, jobs topic, assignments topic, and "json" or "msgpack".
 */
public class Dispatcher {
    @JsonIgnoreProperties(ignoreUnknown = true)
    public record Job(String id, String pool, Map<String, Double> costs) {}

    public record Assignment(
            String id, String pool, long seq, long offset,
            Map<String, Double> loads, int epoch, String machine) {}

    static final class Machine {
        final String name;
        final byte[] utf8;
        double load;
        long jobs;

        Machine(String name) {
            this.name = name;
            this.utf8 = name.getBytes(StandardCharsets.UTF_8);
        }
    }

    static final class Pool {
        final Map<String, Machine> machines = new HashMap<>();
        long seq;

        /** Loads the machine whose squared load rises least. Ties go to the fewest jobs. */
        Machine assign(Map<String, Double> costs) {
            Machine best = null;
            double least = Double.POSITIVE_INFINITY;
            for (var option : costs.entrySet()) {
                Machine machine = machines.computeIfAbsent(option.getKey(), Machine::new);
                double cost = option.getValue();
                double rise = cost * (2 * machine.load + cost);
                if (rise < least || rise == least && machine.jobs < best.jobs) {
                    best = machine;
                    least = rise;
                }
            }
            best.load += costs.get(best.name);
            best.jobs++;
            return best;
        }

        byte[] save() {
            int size = 8;
            for (Machine m : machines.values()) size += 20 + m.utf8.length;
            ByteBuffer out = ByteBuffer.allocate(size).putLong(seq);
            for (Machine m : machines.values()) {
                out.putInt(m.utf8.length).put(m.utf8).putDouble(m.load).putLong(m.jobs);
            }
            return out.array();
        }

        static Pool restore(byte[] saved) {
            Pool pool = new Pool();
            if (saved == null) return pool;
            ByteBuffer in = ByteBuffer.wrap(saved);
            pool.seq = in.getLong();
            while (in.hasRemaining()) {
                byte[] name = new byte[in.getInt()];
                in.get(name);
                Machine machine = new Machine(new String(name, StandardCharsets.UTF_8));
                machine.load = in.getDouble();
                machine.jobs = in.getLong();
                pool.machines.put(machine.name, machine);
            }
            return pool;
        }
    }

    static final class Greedy extends ContextualProcessor<byte[], Job, String, Assignment> {
        // Decoded copies of the store's values, so that a job does not pay to read its pool.
        private final Map<String, Pool> pools = new HashMap<>();
        private KeyValueStore<String, byte[]> store;

        @Override
        public void process(Record<byte[], Job> record) {
            if (store == null) store = context().getStateStore("pools");
            Job job = record.value();
            String name = job.pool() == null ? "default" : job.pool();
            Pool pool = pools.computeIfAbsent(name, key -> Pool.restore(store.get(key)));
            String machine = pool.assign(job.costs()).name;
            var assignment = new Assignment(
                    job.id(), name, pool.seq++, context().recordMetadata().get().offset(),
                    Map.of(machine, job.costs().get(machine)), 0, machine);
            store.put(name, pool.save());
            context().forward(new Record<>(
                    job.id(), assignment, record.timestamp(), record.headers()));
        }

        @Override
        public void close() {
            pools.clear();
            store = null;
        }
    }

    interface Io<T> {
        T run() throws IOException;
    }

    static <T> T unchecked(Io<T> io) {
        try {
            return io.run();
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    static Optional<Set<Integer>> home(String topic, String id, Assignment value, int partitions) {
        int hash = Utils.murmur2(value.pool().getBytes(StandardCharsets.UTF_8));
        return Optional.of(Set.of(Utils.toPositive(hash) % partitions));
    }

    @SuppressWarnings("removal") // StreamPartitioner's one abstract method is deprecated.
    public static void main(String[] args) {
        ObjectMapper mapper = args[4].equals("msgpack")
                ? new MessagePackMapper()
                : JsonMapper.builder().enable(StreamReadFeature.USE_FAST_DOUBLE_PARSER).build();
        var reader = mapper.readerFor(Job.class);
        var writer = mapper.writerFor(Assignment.class);
        var store = Stores.keyValueStoreBuilder(
                Stores.inMemoryKeyValueStore("pools"), Serdes.String(), Serdes.ByteArray());

        Topology topology = new Topology()
                .addSource("jobs", Serdes.ByteArray().deserializer(),
                        (topic, bytes) -> unchecked(() -> reader.<Job>readValue(bytes)), args[2])
                .addProcessor("greedy", Greedy::new, "jobs")
                .addStateStore(store.withCachingEnabled(), "greedy")
                .<String, Assignment>addSink("assignments", args[3], Serdes.String().serializer(),
                        (topic, value) -> unchecked(() -> writer.writeValueAsBytes(value)),
                        Dispatcher::home, "greedy");

        Properties settings = new Properties();
        settings.put("bootstrap.servers", args[0]);
        settings.put("application.id", args[1]);
        settings.put("state.dir", "streams-state");
        settings.put("processing.guarantee", "exactly_once_v2");
        settings.put("producer.batch.size", 256 * 1024);
        settings.put("consumer.max.poll.records", 10_000);
        // At the default of 1,000, every poll would pause its partition and so stop prefetching.
        settings.put("buffered.records.per.partition", 20_000);

        KafkaStreams streams = new KafkaStreams(topology, settings);
        Runtime.getRuntime().addShutdownHook(new Thread(streams::close));
        streams.start();
    }
}
