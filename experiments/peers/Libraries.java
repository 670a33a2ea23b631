import com.google.zetasketch.HyperLogLogPlusPlus;
import io.airlift.slice.Slices;
import io.airlift.stats.cardinality.HyperLogLog;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;
import java.util.HexFormat;
import java.util.function.Consumer;
import java.util.function.LongConsumer;

/**
 * Answers each line of libraries.py with one that starts with "=". Bytes are written in hex.
 *
 * <pre>
 * SYSTEM build|registers PRECISION OPTION long|bytes range START STOP PREFIX
 * SYSTEM build|registers PRECISION OPTION long|bytes list KEY...
 * SYSTEM merge SKETCH SKETCH
 * SYSTEM count SKETCH
 * </pre>
 */
public class Libraries {
  static final HexFormat HEX = HexFormat.of();

  public static void main(String[] arguments) throws Exception {
    var input = new BufferedReader(new InputStreamReader(System.in));
    for (String line; (line = input.readLine()) != null; ) {
      String[] words = line.split(" ", -1);
      try {
        Object answer = words[0].equals("trino") ? airlift(words) : zetaSketch(words);
        System.out.println("=" + (answer instanceof byte[] bytes ? HEX.formatHex(bytes) : answer));
      } catch (RuntimeException error) {
        System.out.println("=!" + error.toString().replace('\n', ' '));
      }
    }
  }

  static Object airlift(String[] words) throws ReflectiveOperationException {
    if (words[1].equals("count") || words[1].equals("merge")) {
      var sketch = HyperLogLog.newInstance(Slices.wrappedBuffer(HEX.parseHex(words[2])));
      if (words[1].equals("count")) {
        return sketch.cardinality();
      }
      sketch.mergeWith(HyperLogLog.newInstance(Slices.wrappedBuffer(HEX.parseHex(words[3]))));
      return sketch.serialize().getBytes();
    }
    byte[] registers = new byte[1 << Integer.parseInt(words[2])];
    var sketch = HyperLogLog.newInstance(registers.length);
    if (words[3].equals("dense")) {
      sketch.makeDense();
    }
    add(words, sketch::add, key -> sketch.add(Slices.wrappedBuffer(key)));
    if (words[1].equals("build")) {
      return sketch.serialize().getBytes();
    }
    sketch.makeDense();
    // The library has no public way to its registers.
    var field = HyperLogLog.class.getDeclaredField("instance");
    field.setAccessible(true);
    var getValue = field.get(sketch).getClass().getDeclaredMethod("getValue", int.class);
    getValue.setAccessible(true);
    for (int index = 0; index < registers.length; index++) {
      registers[index] = ((Number) getValue.invoke(field.get(sketch), index)).byteValue();
    }
    return registers;
  }

  static Object zetaSketch(String[] words) {
    if (words[1].equals("count") || words[1].equals("merge")) {
      var sketch = HyperLogLogPlusPlus.forProto(HEX.parseHex(words[2]));
      if (words[1].equals("count")) {
        return sketch.longResult();
      }
      sketch.merge(HEX.parseHex(words[3]));
      return sketch.serializeToByteArray();
    }
    int precision = Integer.parseInt(words[2]);
    var builder = new HyperLogLogPlusPlus.Builder().normalPrecision(precision);
    if (words[1].equals("registers") || words[3].equals("dense")) {
      builder.noSparseMode();
    } else {
      int usual = Math.min(precision + 5, 25);
      builder.sparsePrecision(words[3].isEmpty() ? usual : Integer.parseInt(words[3]));
    }
    HyperLogLogPlusPlus<?> sketch =
        words[4].equals("long") ? builder.buildForLongs() : builder.buildForBytes();
    add(words, sketch::add, sketch::add);
    byte[] stored = sketch.serializeToByteArray();
    if (words[1].equals("build")) {
      return stored;
    }
    // Without a sparse form, the registers are the last field.
    int size = 1 << precision;
    return stored.length < size
        ? new byte[size]
        : Arrays.copyOfRange(stored, stored.length - size, stored.length);
  }

  static void add(String[] words, LongConsumer numbers, Consumer<byte[]> texts) {
    boolean isLong = words[4].equals("long");
    if (words[5].equals("range")) {
      for (long key = Long.parseLong(words[6]), stop = Long.parseLong(words[7]); key < stop; key++) {
        if (isLong) {
          numbers.accept(key);
        } else {
          texts.accept((words[8] + key).getBytes(StandardCharsets.UTF_8));
        }
      }
      return;
    }
    for (String key : Arrays.copyOfRange(words, 6, words.length)) {
      if (isLong) {
        numbers.accept(Long.parseLong(key));
      } else {
        texts.accept(HEX.parseHex(key));
      }
    }
  }
}
