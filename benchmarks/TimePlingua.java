// Times pLinguaCore through its library, which spares it the printing that its command does after each step.
// Arguments: a model, a simulator's name, and a number of steps. Prints the seconds to load, and for each step.
import java.io.FileInputStream;
import org.gcn.plinguacore.parser.input.InputParser;
import org.gcn.plinguacore.parser.input.InputParserFactory;
import org.gcn.plinguacore.simulator.ISimulator;

public class TimePlingua {
    public static void main(String[] arguments) throws Exception {
        long began = System.nanoTime();
        InputParser parser = (InputParser) new InputParserFactory().createParser("P-Lingua");
        parser.setVerbosityLevel(0);
        ISimulator simulator = parser.parse(new FileInputStream(arguments[0])).createSimulator(false, false, arguments[1]);
        simulator.setVerbosity(0);
        long loaded = System.nanoTime();
        int steps = 0;
        while (steps < Integer.parseInt(arguments[2]) && simulator.step()) steps++;
        System.out.println("\n" + (loaded - began) / 1e9 + " " + (System.nanoTime() - loaded) / 1e9 / steps + " " + steps);
    }
}
